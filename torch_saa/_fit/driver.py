"""`fit`, and the order of its stages."""

import warnings

import torch

from .._inference.mll import SAAMarginalLogLikelihood
from .._inference.model import InverseModel
from .._support.errors import ConvergenceWarning
from .._support.inputs import instance, integer, option, positive_number
from .._support.modes import plain_modes
from .._support.progress import Progress
from .._support.state import frozen, snapshot
from .basins import second_basin
from .descent import Descent
from .objective import FitObjective
from .outcome import outcome
from .result import FitResult
from .reweighting import Reweighting
from .search import Search


@plain_modes
def fit(
    model_or_mll: InverseModel | SAAMarginalLogLikelihood,
    *,
    tolerance: float = 0.01,
    max_evaluations: int = 200,
    progress: bool | None = None,
) -> FitResult:
    """Minimise F over every trainable parameter, and leave the model at the optimum.

    If the fit is interrupted, or A raises an error, the model keeps the best θ so far.

    Args:
        model_or_mll: A model, or a marginal likelihood whose options are to be used.
        tolerance: In nats. The fit stops when it expects to gain less than this, or less than
            the Monte Carlo noise could reveal. The exact method goes 100 times further.
        max_evaluations: The most evaluations of F.
        progress: Whether to show a progress bar. Default: only on a terminal.
    """
    mll = as_objective(model_or_mll)
    tolerance = positive_number(tolerance, "tolerance")
    max_evaluations = integer(max_evaluations, "max_evaluations")
    bar = Progress(option(progress, "progress", (None, True, False)), "fit")
    mixture = mll.model.system().noise_model.mixture()
    with torch.enable_grad(), frozen([] if mixture is None else [mixture.log_weights]):
        result = _run(Search(FitObjective(mll), tolerance, max_evaluations, bar))
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


def as_objective(model_or_mll: InverseModel | SAAMarginalLogLikelihood) -> SAAMarginalLogLikelihood:
    """The marginal likelihood itself, or that of a model with default options."""
    if isinstance(model_or_mll, InverseModel):
        return SAAMarginalLogLikelihood(model_or_mll.likelihood, model_or_mll)
    description = "a model or its marginal likelihood"
    return instance(model_or_mll, "The first argument", SAAMarginalLogLikelihood, description)


def _run(search: Search) -> FitResult:
    objective, model = search.objective, search.objective.model
    system, before = model.system(), snapshot(model)
    mixture = system.noise_model.mixture()
    reweighting = None if mixture is None else Reweighting(objective, mixture)

    def converge(descent: Descent) -> str:
        unsettled = reweighting.settle(search, descent) if reweighting else ""
        return search.descend(descent) or unsettled

    system.workspace.retained = {}
    try:
        failure = converge(descent := search.begin())
        if not failure and (finer := second_basin(search, descent.best)):
            descent, failure = finer, converge(finer)
        return outcome(search, descent, failure, reweighting)
    finally:
        system.workspace.retained = None
        if objective.history:
            objective.move_to(search.best_x)
        else:
            model.load_state_dict(before)
        search.bar.close()
