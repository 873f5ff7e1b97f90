"""Differences of neighbours on a grid, and the corners around which they are grouped."""

import itertools

import numpy as np
import torch
from torch import Tensor

from .._domains.grid import Grid


class Corners:
    """Each corner of the grid's cells has the differences among the cells that meet there.

    Corners on the border count too, with the differences that they have, or border cells would
    spike. Fields are (n, k), and differences are over the least side of a cell.

    Attributes:
        size: Corners that have a difference.
        weight: Of each corner in the prior, so that together they count as n − 1 unknowns.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        numbers, sides = grid.unknowns(), np.abs(grid.spacing)
        self._shape = numbers.shape
        self._axes = [axis for axis, length in enumerate(numbers.shape) if length > 1]
        self.is_line = len(self._axes) == 1
        inside = torch.from_numpy(numbers >= 0).to(like)[..., None]
        cells = np.flatnonzero(numbers >= 0)[np.argsort(numbers[numbers >= 0])]
        is_plain = np.array_equal(cells, np.arange(numbers.size))
        self._cells = None if is_plain else torch.from_numpy(cells).to(like.device)
        least = sides[self._axes].min(initial=np.inf)
        present = [torch.mul(*_pairs(inside, axis)) for axis in self._axes]
        self._rates = [
            x * (least / sides[i]) ** 2 for i, x in zip(self._axes, present, strict=True)
        ]
        if not any(x.any() for x in present):
            raise ValueError("An EdgePrior needs a grid in which some unknowns are neighbours.")
        counts = self._gather(present)
        self._shares = counts.reciprocal().masked_fill(counts == 0, 0)
        self.is_used = (counts > 0).to(like)
        self.size = int((counts > 0).sum())
        self.weight = (len(cells) - 1) / self.size

    def energies(self, fields: Tensor) -> Tensor:
        """(corners..., k) the mean squared difference at each."""
        image = self._image(fields)
        pairs = zip(self._axes, self._rates, strict=True)
        return self._shares * self._gather([x * image.diff(dim=i).square() for i, x in pairs])

    def stiffnesses(self, precisions: Tensor) -> list[Tensor]:
        """For each axis, the W of its differences: Σ precisions × energies = Σ W differences²."""
        shared, found = precisions * self._shares, []
        for axis, rates in zip(self._axes, self._rates, strict=True):
            found.append(rates * sum(shared[x] for x in self._windows(axis)))
        return found

    def differences(self, fields: Tensor) -> list[Tensor]:
        """D `fields`, for each axis."""
        image = self._image(fields)
        return [image.diff(dim=axis) for axis in self._axes]

    def spread(self, flows: list[Tensor], sign: int = -1) -> Tensor:
        """Dᵀ `flows` (n, k); with a `sign` of 1, that of the magnitudes of D."""
        image = flows[0].new_zeros(*self._shape, flows[0].shape[-1])
        for axis, flow in zip(self._axes, flows, strict=True):
            before, after = _pairs(image, axis)
            before.add_(flow, alpha=sign)
            after.add_(flow)
        flat = image.flatten(0, -2)
        return flat if self._cells is None else flat.index_select(0, self._cells)

    def smoothed(self, fields: Tensor) -> Tensor:
        """Each cell half way to the mean of its neighbours."""
        pairs = zip(self._rates, self.differences(fields), strict=True)
        return fields - self.spread([rate * x for rate, x in pairs]) / (4 * len(self._axes))

    def _image(self, fields: Tensor) -> Tensor:
        if self._cells is not None:
            whole = fields.new_zeros(int(np.prod(self._shape)), fields.shape[1])
            fields = whole.index_copy_(0, self._cells, fields)
        return fields.reshape(*self._shape, -1)

    def _gather(self, values: list[Tensor]) -> Tensor:
        shape = [x + (axis in self._axes) for axis, x in enumerate(self._shape)]
        total = values[0].new_zeros(*shape, values[0].shape[-1])
        for axis, part in zip(self._axes, values, strict=True):
            for window in self._windows(axis):
                total[window].add_(part)
        return total

    def _windows(self, axis: int) -> list[tuple[slice, ...]]:
        """The corners at which the differences along `axis` lie."""
        either = [slice(None, -1), slice(1, None)]
        choices = [either if x in self._axes else [slice(None)] for x in range(len(self._shape))]
        choices[axis] = [slice(1, -1)]
        return list(itertools.product(*choices))


def _pairs(image: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    count = image.shape[axis] - 1
    return image.narrow(axis, 0, count), image.narrow(axis, 1, count)
