"""Where a fit may go, and how long a step is."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from .._model.coordinates import Coordinates
from .._model.hyperpriors import bounded_values
from .._model.initial_values import start_from_data
from .._model.model import InverseModel
from .._optimize.step import Box
from .._support.random import generator, rademacher
from .._support.state import restored
from .._system.system import System

# θ may stray from its starts by this much in each logarithm. Beyond a factor of 10¹², float64
# cannot tell the smaller of two variances from zero.
_RANGE = math.log(1e12)
# A fit stays this far inside a hyperprior's support, which may be open. A coordinate within a
# thousandth of that of a bound is on the bound.
_INSET = 1e-6
# A response is measured by a difference with this relative step. It counts as linear if its slope
# changes by less than this share over a unit step.
_STEP, _LINEAR = 1e-3, 0.1


@dataclass(frozen=True)
class Region:
    """A box for x, from `low` to `high`.

    Attributes:
        wide: The box as it would be without the supports of hyperpriors.
        own: The user's start.
        default: The start from the data alone.
    """

    low: np.ndarray
    high: np.ndarray
    wide: Box
    own: np.ndarray
    default: np.ndarray

    @classmethod
    def around(
        cls, model: InverseModel, coordinates: Coordinates, system_of: Callable[[], System]
    ) -> Region:
        """That of `model`, whose present problem `system_of` gives."""
        with torch.no_grad():
            system = system_of()
        broadcast = system.workspace.group.broadcast
        own = coordinates.get()
        with restored(model):
            start_from_data(system, everything=True)
            starts = broadcast((own, coordinates.get()))
        wide, box = broadcast(_boxes(model, coordinates, *starts))
        own, default = (np.clip(x, *box) for x in starts)
        return cls(*box, wide, own, default)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)

    def holds(self, x: np.ndarray) -> bool:
        return bool((self.clip(x) == x).all())

    def blocks(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A mask of the coordinates that are at an edge, and pushing outwards."""
        at_low = (x <= self.low + _INSET / 1000) & (gradient > 0)
        return at_low | ((x >= self.high - _INSET / 1000) & (gradient < 0))

    def support_blocks(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A mask of those whose edge is that of a hyperprior's support."""
        is_support = np.where(gradient > 0, self.low != self.wide[0], self.high != self.wide[1])
        return self.blocks(x, gradient) & is_support


@torch.no_grad()
def natural_units(
    model: InverseModel, coordinates: Coordinates, system_of: Callable[[], System]
) -> np.ndarray:
    """A unit for each coordinate that is no logarithm, from what it does to the data.

    A unit step changes A, or a mean that is linear in it, by about its own size.
    """
    system = system_of()
    x, data = coordinates.get(), system.data
    units, (low, high) = np.maximum(np.abs(x), 1), coordinates.limits()
    signs = rademacher(generator(0), model.prior.size, 1, data)

    def responses(i: int, step: float) -> Tensor:
        with coordinates.visiting(x + step * (np.arange(len(x)) == i)):
            return system_of().forward.times(torch.cat([model.prior.mean[:, None], signs], dim=1))

    for i in np.flatnonzero(~coordinates.is_logarithmic).tolist():
        step = _STEP * (abs(x[i]) or 1)
        step, here = -step if x[i] + step > high[i] else step, responses(i, 0)
        of_mean, of_operator = ((responses(i, step) - here).norm(dim=0) / abs(step)).tolist()
        if of_operator:
            units[i] = min(units[i], here[:, 1].norm().item() / of_operator)
        elif of_mean and data.any():
            unit = data.norm().item() / of_mean
            far = float(np.clip(math.copysign(unit, step), low[i] - x[i], high[i] - x[i]))
            second = (responses(i, far) - here) / far - (responses(i, step) - here) / step
            units[i] = unit if second[:, 0].norm() < _LINEAR * of_mean else units[i]
    return system.workspace.group.broadcast(units)


def _boxes(model: InverseModel, coordinates: Coordinates, *starts: np.ndarray) -> tuple[Box, Box]:
    """The limits on x from constraints and range, then those within hyperpriors' supports too."""
    margin, (low, high) = np.where(coordinates.is_logarithmic, _RANGE, np.inf), coordinates.limits()
    low = np.clip(np.min(starts, axis=0) - margin, low, high)
    high = np.clip(np.max(starts, axis=0) + margin, low, high)
    wide, x = Box(low.copy(), high.copy()), coordinates.get()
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
    return wide, Box(low, high)
