"""The first stage of a fit: the optimum of the surrogate, which needs A only for the mean."""

from functools import partial

import numpy as np
import torch

from .._noise import GaussianNoise
from .._preconditioners.bases import Basis
from .._priors import MaternPrior
from .descent import Descent
from .objective import FitObjective

_MAX_STEPS = 60
_LONGEST_STEP = 3.0
_TOLERANCE = 0.01
_DIFFERENCE_SCALE = 0.01
# In log units: a start this far from the default may be on a plateau, where F has no slope.
_FAR = 3.0


def default_start(objective: FitObjective) -> np.ndarray:
    """x with the data's own start values, for the hyperparameters that have any."""
    model, start = objective.model, objective.model._start
    state = model._snapshot()
    if isinstance(model.likelihood, GaussianNoise):
        model.noise = start.noise
    for factor in model.prior._factors:
        if isinstance(factor, MaternPrior):
            factor.lengthscale, factor.variance = factor._default_lengthscale(), start.variance
    x = objective.coordinates.get()
    model.load_state_dict(state)
    return x


def surrogate_optimum(
    objective: FitObjective,
    basis: Basis,
    starts: tuple[np.ndarray, np.ndarray],
    box: tuple[np.ndarray, np.ndarray],
    measured: np.ndarray,
    hessian: np.ndarray | None = None,
) -> Descent | None:
    """The best descent from the first of `starts` and, if that is far from it, from the default.

    Its Hessian is measured on the coordinates `measured`. None if the surrogate cannot be formed.
    """
    surrogate = partial(objective.surrogate, basis)
    far_apart = np.abs(starts[0] - starts[1]).max(initial=0) > _FAR
    best = None
    for x in starts if far_apart else starts[:1]:
        if (point := surrogate(x)) is None:
            continue
        descent = Descent(surrogate, point, hessian, box, _LONGEST_STEP)
        for _ in range(_MAX_STEPS):
            if descent.remaining_gain() < _TOLERANCE or descent.stalled:
                break
            descent.step()
        if best is None or descent.best.value < best.best.value + 10 * _TOLERANCE:
            best = descent
    if best is None:
        return None
    scale = _DIFFERENCE_SCALE if objective.model.train_targets.dtype == torch.float64 else 0.3
    best.measure_hessian(measured, scale)
    # The surrogate is blind below its own node spacing, where F may well have a slope.
    (logarithms,) = np.nonzero(objective.coordinates.is_logarithmic)
    if (edge := best.plateau_edge(logarithms, starts[1], _MAX_STEPS)) is not best.best:
        best.best = edge
        best.measure_hessian(measured, scale)
    return best
