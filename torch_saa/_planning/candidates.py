"""The automatic preconditioner. No clock is read and no trial is run, so the choice repeats."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._preconditioners.adaptive import AdaptiveBasis
from .._preconditioners.bases import SplineBasis, projection_bytes
from .._preconditioners.cosine import CosineWhitener, blur_of
from .._preconditioners.locality import footprints
from .._preconditioners.preconditioner import Preconditioner
from .._preconditioners.sparse import SparseWhitener, WhitenerNeeds
from .._system.system import System
from .cost_model import GROWTH, CostModel, Prediction, step_cost
from .workload import Workload

# Makes a basis from its number of nodes on each axis.
Family = Callable[[tuple[int, ...]], SplineBasis]
# A preconditioner that has run, with the steps for a probe that it turned out to need.
Overrun = tuple[Preconditioner | None, float]

# No formula foresees the steps of a sparse or a cosine preconditioner. Where one suits the problem,
# it takes about this many, as on the blurs, images and point data of `benchmarks/`.
_USUAL_STEPS = 8
# The second sparse preconditioner that is considered has this many times the usual neighbours.
_DENSER = 3
# A run is abandoned after this multiple of its predicted steps, plus this number. The best rank
# changes little with the steps, so a restart after a smaller overrun would cost more than it saves.
_SURPRISE, _SLACK = 6, 20
# A standard error of F below this, in nats, is not worth more time: it changes no conclusion.
_AMPLE_STD_ERROR = 0.1
# The exact cells of an adaptive basis are tried at these multiples of its nodes.
_EXACT_SHARES = (0.25, 0.6)
# Rows of A whose spread is this many radii of their neighbourhood are redundant, as rays are. The
# sparse preconditioner fails on those.
_MAX_OVERLAP = 2.2


class Candidate(NamedTuple):
    """A preconditioner, with what is predicted of it.

    Attributes:
        steps: The Lanczos steps for a probe.
        time: That of one evaluation, as `Operator.cost`.
        budget: The steps beyond which another candidate may be better.
        reason: Why it was chosen, as a sentence.
        setup: The part of `time` that building its factor takes.
        shrinkage: See `LowRankFactor`.
    """

    preconditioner: Preconditioner | None
    steps: float
    time: float
    budget: float
    reason: str
    setup: float = 0.0
    shrinkage: float = 1.0


def best_candidate(system: System, workload: Workload, counted: Sequence[Overrun]) -> Candidate:
    """The preconditioner for the Lanczos runs of `workload`.

    1. A blur of an image of the whole grid gets the cosine transform, unless that has overrun.
    2. Of the low-rank bases, or none, the cost model picks the least time × √(standard error).
       For solves alone, it picks the least time.
    3. Where each datum sees a small area, a sparse preconditioner is taken if it looks faster.

    A run may go on until it has cost as much as the next best candidate would.
    """
    if not system.fields:
        return Candidate(None, 0, 0, math.inf, "The prior states no geometry to precondition by.")
    known, cosines = dict(counted), CosineWhitener()
    if cosines not in known and blur_of(system) is not None:
        step = step_cost(system, workload, system.psi.cost)
        rival = _whitener_time(WhitenerNeeds(SparseWhitener(), system), system, workload)
        budget = min(_budget(_USUAL_STEPS), _USUAL_STEPS + rival / step)
        reason = "A is a blur on a whole grid, which cosines nearly diagonalise."
        return Candidate(cosines, _USUAL_STEPS, (_USUAL_STEPS + 1) * step, budget, reason)
    of_bases = [(x, steps) for x, steps in counted if x is None or isinstance(x, SplineBasis)]
    basis, predicted = _best_basis(system, CostModel(system, workload, of_bases))
    time, _, _, steps, setup, shrinkage = predicted
    reason = f"The cost model predicts it to be the best, at about {steps:.0f} steps for a probe."
    low_rank = Candidate(basis, steps, time, _budget(steps), reason, setup, shrinkage)
    whiteners = system.workspace.group.broadcast(_whiteners(system, workload, known, time))

    def mean_time(candidate: Candidate) -> float:
        return candidate.time - candidate.setup * (1 - 1 / workload.factor_reuses)

    best, *others = sorted([low_rank, *whiteners], key=mean_time)
    if best is low_rank:
        # Only a whitener that has run is sure enough of its time to cut this one short.
        others = [x for x in others if x.preconditioner in known]
    step = (best.time - best.setup) / (best.steps + 1)
    return best._replace(budget=min([best.budget, *(mean_time(x) / step for x in others)]))


def _whiteners(
    system: System, workload: Workload, known: dict[Preconditioner | None, float], rival: float
) -> list[Candidate]:
    """The sparse preconditioners that suit, if one has run or beats the time of a `rival`."""
    usual = WhitenerNeeds(SparseWhitener(), system)
    assumed = {SparseWhitener(): _USUAL_STEPS}
    if not usual.draws:
        # Smooth fields with little noise need more neighbours, which the kernel gives at no risk.
        assumed[SparseWhitener(neighbors=_DENSER * usual.count)] = 2 * _USUAL_STEPS
    reason = "Each datum sees a small area, and any low-rank basis is predicted to be slower."
    found = []
    for whitener, usual_steps in assumed.items():
        needs, steps = WhitenerNeeds(whitener, system), known.get(whitener, usual_steps)
        time = _whitener_time(needs, system, workload, steps)
        if needs.memory <= system.workspace.memory:
            found.append(Candidate(whitener, steps, time, math.inf, reason, needs.building))
    is_wanted = any(x.time < rival or x.preconditioner in known for x in found)
    return found if is_wanted and footprints(system).overlap(usual.count) <= _MAX_OVERLAP else []


def _whitener_time(
    needs: WhitenerNeeds, system: System, workload: Workload, steps: float = _USUAL_STEPS
) -> float:
    setup = needs.building + needs.drawing / workload.reuses
    return setup + (steps + 1) * step_cost(system, workload, needs.applying)


def _budget(steps: float) -> float:
    return _SURPRISE * steps + _SLACK


def _families(system: System) -> list[Family]:
    def with_cells(share: float, nodes: tuple[int, ...]) -> SplineBasis:
        return AdaptiveBasis(nodes, math.ceil(share * math.prod(nodes)) + 1)

    shares = _EXACT_SHARES if AdaptiveBasis.allows_cells(system) else ()
    plain: list[Family] = [AdaptiveBasis, partial(SplineBasis, degree=3)]
    return plain + [partial(with_cells, share) for share in shares]


def _refinements(family: Family, model: CostModel) -> Iterator[SplineBasis]:
    """Ever larger bases, each refined along the axes on which the last one missed the most."""
    counts, levels = np.minimum(2, model.levels), np.array(model.levels)
    while True:
        yield (basis := family(tuple(counts.tolist())))
        if (counts == levels).all():
            return
        missed = np.where(counts < levels, model.missed_variances(basis), -1)
        # Near ties grow together, so that rounding cannot tell two equal axes apart.
        grown = np.minimum(np.ceil(GROWTH * counts), levels).astype(int)
        counts = np.where(missed < missed.max() / GROWTH**2, counts, grown)


def scores(predictions: list[Prediction], *bounds: Prediction) -> list[float]:
    """Time × √(standard error), for `predictions` and then for `bounds`.

    If even the fastest errs by many nats, F is rough anyway but θ is not, so time counts for more.
    """
    fastest = min(predictions, key=lambda x: x.time)
    excess_over_a_nat = fastest.std_error - 1
    ample = max(_AMPLE_STD_ERROR, excess_over_a_nat)
    return [x.time * math.sqrt(x.std_error + ample) for x in (*predictions, *bounds)]


def _best_basis(system: System, model: CostModel) -> tuple[SplineBasis | None, Prediction]:
    found: dict[SplineBasis | None, Prediction] = {None: model.predict(None)}
    for family in _families(system):
        tried: list[SplineBasis] = []
        for basis in _refinements(family, model):
            # With more nodes than data, the preconditioner is harder to factor than Ψ itself.
            is_needless = math.prod(basis.nodes) > len(system.data)
            if is_needless or projection_bytes(basis, system) > system.workspace.memory:
                break
            latest = found[basis] = model.predict(basis)
            # A coarser basis misses at least as much, though its few cells may not show it.
            for coarser in tried:
                error = max(found[coarser].std_error, latest.std_error)
                found[coarser] = found[coarser]._replace(std_error=error)
            tried.append(basis)
            # Larger bases are not tried once even a faultless one of this size would lose.
            at_best = latest._replace(time=latest.least_time, std_error=0)
            *others, floor = scores(list(found.values()), at_best)
            if floor >= min(others):
                break
    best = list(found)[np.argmin(scores(list(found.values())))]
    return system.workspace.group.broadcast((best, found[best]))
