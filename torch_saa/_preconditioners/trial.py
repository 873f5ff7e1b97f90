"""Whether the sparse whitener pays, from a short Lanczos run: no formula foresees that."""

import math

from .._linalg.lanczos import lanczos
from .._solvers.system import System
from .._support.random import generator, rademacher
from .cost_model import CostModel
from .locality import footprints
from .sparse import Plan, SparseWhitener

# The fewest steps that a whitener has been seen to need, and the most that a trial may take.
_BEST_STEPS, _MAX_STEPS = 6, 60
# In nats for each datum: about what the last evaluations of a fit ask.
_TOLERANCE = 1e-4
# Evaluations that share the draws, and those that share one factor.
_DRAW_USES, _FACTOR_USES = 6, 2
# Data whose rows reach this far beyond their neighbourhood are redundant, and get no trial.
_MAX_OVERLAP = 2.2


def whitener_time(
    whitener: SparseWhitener, system: System, model: CostModel, rival: float
) -> float:
    """The time of an evaluation with `whitener`; infinite once it cannot beat the `rival` time."""
    plan, team = Plan(whitener, system), system.workspace.team
    setup = plan.drawing / _DRAW_USES + plan.building / _FACTOR_USES
    step = model.step_time(plan.applying)
    allowed = min(int((rival - setup) / step), _MAX_STEPS)
    if allowed < _BEST_STEPS or plan.memory > system.workspace.memory:
        return math.inf
    if team.agree(footprints(system).overlap(plan.count)) > _MAX_OVERLAP:
        return math.inf
    factor, rows = whitener.factor(system), len(system.data)
    result = lanczos(
        lambda x: factor.times(system.psi.times(factor.t_times(x))),
        rademacher(generator(0), rows, 1, system.data),
        powers=[-0.5],
        tolerances=[_TOLERANCE * rows],
        max_steps=allowed,
        tolerable_overlap=0,
        team=team,
    )
    system.workspace.products += int(result.steps[0])
    return setup + (result.steps[0] + 1) * step if result.converged else math.inf
