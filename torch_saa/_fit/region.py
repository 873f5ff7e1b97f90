"""Where a fit may go, and how long a step is."""

import math

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from .._inference.hyperpriors import bounded_values
from .._inference.model import InverseModel
from .._support.random import generator, rademacher
from .coordinates import Coordinates

Box = tuple[np.ndarray, np.ndarray]

# In log units: how far θ may stray from its starts.
_RANGE = math.log(1e12)
# In units of x: how far inside a hyperprior's support to stay, since it may be open.
_INSET = 1e-6
# A relative step for differences, and the bend up to which a response counts as linear.
_STEP, _LINEAR = 1e-3, 0.1


@torch.no_grad()
def choose_units(model: InverseModel, coordinates: Coordinates) -> None:
    """Give each coordinate that is no logarithm a unit, from what it does to the data.

    A unit step changes A, or a mean that is linear in it, by about its own size.
    """
    x, data = coordinates.get(), model.train_targets
    units, (low, high) = np.maximum(np.abs(x), 1), coordinates.limits()
    signs = rademacher(generator(0), model.prior.size, 1, data)

    def responses(i: int, step: float) -> Tensor:
        with coordinates.visiting(x + step * (np.arange(len(x)) == i)):
            return model.operator.times(torch.cat([model.prior.mean[:, None], signs], dim=1))

    for i in np.flatnonzero(~coordinates.is_logarithmic).tolist():
        step = _STEP * (abs(x[i]) or 1)
        step, here = -step if x[i] + step > high[i] else step, responses(i, 0)
        of_mean, of_operator = ((responses(i, step) - here).norm(dim=0) / abs(step)).tolist()
        if of_operator:
            units[i] = min(units[i], here[:, 1].norm().item() / of_operator)
        elif of_mean and data.any():
            unit = data.norm().item() / of_mean
            far = float(np.clip(math.copysign(unit, step), low[i] - x[i], high[i] - x[i]))
            bend = (responses(i, far) - here) / far - (responses(i, step) - here) / step
            units[i] = unit if bend[:, 0].norm() < _LINEAR * of_mean else units[i]
    coordinates.rescale(model.system().workspace.team.agree(units))


def box_around(
    model: InverseModel, coordinates: Coordinates, *starts: np.ndarray
) -> tuple[Box, Box]:
    """The limits on x from constraints and range, then those within hyperpriors' supports too."""
    margin, (low, high) = np.where(coordinates.is_logarithmic, _RANGE, np.inf), coordinates.limits()
    low = np.clip(np.min(starts, axis=0) - margin, low, high)
    high = np.clip(np.max(starts, axis=0) + margin, low, high)
    wide, x = (low.copy(), high.copy()), coordinates.get()
    for entry, (value, *ends) in enumerate(bounded_values(model)):
        slopes = coordinates.gradient(value) if any(map(math.isfinite, ends)) else 0 * x
        # A bound on several coordinates at once is left to refuse the steps that cross it.
        if np.count_nonzero(slopes) != 1:
            continue
        i = int(np.flatnonzero(slopes)[0])

        def excess(position: float, end: float, i: int = i, entry: int = entry) -> float:
            with coordinates.visiting(np.where(np.arange(len(x)) == i, position, x)):
                return list(bounded_values(model))[entry][0].item() - end

        reach = np.clip([wide[0][i], wide[1][i]], x[i] - 1e12, x[i] + 1e12)
        for side, end in zip((1, -1), ends, strict=True):
            if math.isfinite(end) and excess(reach[0], end) * excess(reach[1], end) < 0:
                edge = brentq(excess, *reach, args=(end,), maxiter=200)
                if side * slopes[i] > 0:
                    low[i] = max(low[i], edge + _INSET)
                else:
                    high[i] = min(high[i], edge - _INSET)
    return wide, (low, high)
