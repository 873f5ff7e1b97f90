"""Looking for a second basin, in which what the first calls noise is a finer signal."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.random import generator, rademacher
from .descent import Descent, Point
from .objective import FitObjective
from .search import Search

# Each length scale is shortened by these factors, to test the residuals for correlation.
_SHORTER = (4, 16, 64)
# Scrambled copies of the residuals, and how many of their deviations count as correlation.
_SCRAMBLES, _SIGNIFICANT = 12, 3.0
# So many of them mostly show already that there is none.
_FIRST_SCRAMBLES = 2
# The share of the noise that the second start keeps, and the most halvings of its length scales.
_NOISE_LEFT, _HALVINGS = 0.1, 16
# Steps from that start, and the nats by which they must end lower if its basin is to be taken.
_STEPS, _LEAST_GAIN = 6, 1.0


def second_basin(search: Search, best: Point) -> Descent | None:
    """A descent that has gone below `best` from another start, if the residuals suggest one."""
    objective = search.objective
    objective.move_to(best.x)
    x = objective.agree(
        _finer_start(objective, best.x, objective.starts[1], objective.record_at(best.x).weights)
    )
    if x is None or not search.affords(1 + _STEPS) or (start := objective(x)) is None:
        return None
    descent = search.descent_from(start)
    for _ in range(_STEPS):
        behind = descent.best.value - best.value + _LEAST_GAIN
        if behind < 0 or 2 * descent.remaining_gain() < behind or descent.is_near(best.x):
            break
        descent.step()
    if descent.best.value > best.value - _LEAST_GAIN - descent.best.noise_against(best) / 2:
        return None
    search.best_x = descent.best.x
    return descent


@torch.no_grad()
def _finer_start(
    objective: FitObjective, x: np.ndarray, default: np.ndarray, weights: Tensor
) -> np.ndarray | None:
    """A start from which to look, if the residuals at the optimum `x` correlate at short range.

    `weights` (m,) is Ψ⁻¹ r there. Under the model, its neighbouring entries correlate negatively.
    """
    coordinates, model, z = objective.coordinates, objective.model, weights[:, None]
    lengths = coordinates.owned_by(model.prior) & np.char.endswith(
        coordinates.names.astype(str), "lengthscale"
    )
    noises = coordinates.owned_by(model.likelihood) & coordinates.is_scale
    if not (lengths.any() and noises.any()):
        return None

    def forms(position: np.ndarray, columns: Tensor) -> Tensor:
        with coordinates.visiting(position):
            return (columns * model.system().push(columns)).sum(dim=0)

    columns = torch.cat([z, z * rademacher(generator(0), len(z), _SCRAMBLES, z)], dim=1)
    shortest = np.where(lengths, np.minimum(x, default), x)
    for factor in _SHORTER:
        position = objective.clip(shortest - math.log(factor) * lengths)
        own, *first = forms(position, columns[:, : 1 + _FIRST_SCRAMBLES])
        if own > max(first):
            others = forms(position, columns[:, 1:])
            if own > others.mean() + _SIGNIFICANT * others.std():
                break
    else:
        return None
    # Shorten until the prior has as much new power as the noise is to lose.
    wanted = forms(x, z) + (1 - _NOISE_LEFT) * (z * model.system().noise.times(z)).sum()
    for halvings in range(1, _HALVINGS):
        start = objective.clip(x - halvings * math.log(2) * lengths)
        if forms(start, z) > wanted:
            return objective.clip(start + math.log(_NOISE_LEFT) * noises)
    return None
