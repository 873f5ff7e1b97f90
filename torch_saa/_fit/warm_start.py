"""The first stage of a fit: the optimum of the surrogate, which needs A only for the mean."""

from functools import partial

import numpy as np
import torch

from .._inference.start import start_from_data
from .._preconditioners.bases import Basis
from .._support.state import restored
from .descent import Descent
from .objective import FitObjective

# The surrogate is cheap and smooth, so it gets many long steps (in log units).
_MAX_STEPS, _LONGEST_STEP = 60, 3.0
# The gain, in nats, at which to stop; and the Hessian's differences, in standard errors.
_TOLERANCE, _DIFFERENCE_SCALE = 0.01, 0.01
# In log units: a start this far from the default may be on a plateau, where F has no slope.
_FAR = 3.0


def default_start(objective: FitObjective) -> np.ndarray:
    """x with the data's own start values, for the hyperparameters that have any."""
    with restored(objective.model):
        start_from_data(objective.model.system(), everything=True)
        return objective.coordinates.get()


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
