"""The first stage of a fit: the optimum of the surrogate, which needs A only for the mean."""

import math
from functools import partial

import numpy as np
import torch

from .._preconditioners.bases import Basis
from .._support.random import generator, rademacher
from .descent import Descent
from .objective import FitObjective

# The surrogate is cheap and smooth, so it gets many long steps (in log units).
_MAX_STEPS, _LONGEST_STEP = 60, 3.0
# The gain, in nats, at which to stop; and the Hessian's differences, in standard errors.
_TOLERANCE, _DIFFERENCE_SCALE = 0.01, 0.01
# In log units: a start this far from the default may be on a plateau, where F has no slope.
_FAR = 3.0
# The least share of the surrogate's noise that is taken to be real.
_LEAST_NOISE = 0.1
# Missed signal, in multiples of the surrogate's noise, that is still believed.
_MOST_MISSED = 3.0


@torch.no_grad()
def resolve_noise(objective: FitObjective, basis: Basis, x: np.ndarray) -> np.ndarray:
    """The surrogate's optimum `x`, less the signal that it cannot resolve and so calls noise."""
    objective.move_to(x)
    system, coordinates = objective.independent_system(), objective.coordinates
    signs = rademacher(generator(0), len(system.data), 1, system.data)
    # These have the surrogate's inverse as their covariance, so they see only what it misses.
    probe = basis.factor(system).t_times(signs)
    noise = (probe * system.noise.times(probe)).sum()
    missed = ((probe * system.push(probe)).sum() + noise - len(signs)) / noise
    # Far more than the noise could hide shows a wrong variance, and says nothing of the noise.
    kept = min(max(1 - missed.item(), _LEAST_NOISE), 1) if missed < _MOST_MISSED else 1

    return objective.clip(
        x
        + math.log(kept) * (coordinates.is_scale & coordinates.owned_by(objective.model.likelihood))
    )


def surrogate_optimum(
    objective: FitObjective,
    basis: Basis,
    measured: np.ndarray,
) -> Descent | None:
    """The best descent from the user's start and, if that is far from it, from the default.

    Its Hessian is measured on the coordinates `measured`. None if the surrogate cannot be formed.
    """
    surrogate, starts = partial(objective.surrogate, basis), objective.starts
    far_apart = np.abs(starts[0] - starts[1]).max(initial=0) > _FAR
    best = None
    for x in starts if far_apart else starts[:1]:
        if (point := surrogate(x)) is None:
            continue
        descent = Descent(
            surrogate, point, None, objective.box, _LONGEST_STEP, objective.coordinates.is_scale
        )
        for _ in range(_MAX_STEPS):
            if descent.remaining_gain() < _TOLERANCE or descent.stalled:
                break
            descent.step()
        if best is None or descent.best.value < best.best.value + 10 * _TOLERANCE:
            best = descent
    if best is None:
        return None
    scale = _DIFFERENCE_SCALE if objective.is_precise else 0.3
    best.measure_hessian(measured, scale)
    # The surrogate is blind below its own node spacing, where F may well have a slope.
    (logarithms,) = np.nonzero(objective.coordinates.is_logarithmic)
    if (edge := best.plateau_edge(logarithms, starts[1], _MAX_STEPS)) is not best.best:
        best.best = edge
        best.measure_hessian(measured, scale)
    return best
