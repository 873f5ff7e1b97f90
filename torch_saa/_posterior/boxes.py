"""Sums and means over the neighbours of each unknown, by averaged shifted histograms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# Each result is the mean over this many shifted tilings, which hides their edges.
_SHIFTS = 4


class Boxes:
    """Tilings of a product of domains by boxes.

    Args:
        places: For each domain, with the slowest first, the positions (k, dim) in cells.
        widths: For each domain, the side of a box in cells: one number, or (dim,).
        like: A tensor with the dtype and the device of the maps.
    """

    def __init__(self, places: list[np.ndarray], widths: list[Any], like: Tensor) -> None:
        self._tilings = []
        for shift in range(_SHIFTS):
            keys, axes = np.zeros(1, dtype=np.int32), 0
            for positions, width in zip(places, widths, strict=True):
                # Each axis takes the shifts in another order, so they do not lie on one diagonal.
                turns = 2 * (axes + np.arange(positions.shape[1])) + 1
                own = _box_numbers(positions, width, (shift * turns + 0.37) / _SHIFTS % 1)
                keys, axes = (keys[:, None] * (own.max() + 1) + own).ravel(), axes + len(turns)
            counts = torch.from_numpy(np.bincount(keys).clip(1)).to(like)
            self._tilings.append((torch.from_numpy(keys).to(like.device), counts))

    def sums(self, maps: Tensor) -> Tensor:
        """(k, n) the sums of `maps` (k, n) near each unknown."""
        return self._spread(maps, as_mean=False)

    def means(self, maps: Tensor) -> Tensor:
        """(k, n) their means."""
        return self._spread(maps, as_mean=True)

    def _spread(self, maps: Tensor, *, as_mean: bool) -> Tensor:
        total = torch.zeros_like(maps)
        for keys, counts in self._tilings:
            index = keys.long()
            for values, result in zip(maps, total, strict=True):
                sums = torch.zeros_like(counts).scatter_add_(0, index, values)
                result += (sums / counts if as_mean else sums).gather(0, index)
        return total.div_(_SHIFTS)


def _box_numbers(positions: np.ndarray, sides: Any, offsets: np.ndarray) -> np.ndarray:
    """(k,) the box of each of `positions` (k, dim), on a tiling that is moved by `offsets`."""
    numbers = np.zeros(len(positions), dtype=np.int64)
    widths = np.broadcast_to(sides, offsets.shape)
    for axis, width, offset in zip(positions.T, widths, offsets, strict=True):
        index = ((axis - axis.min() + 0.5) / width + offset).astype(np.int64)
        numbers = numbers * (index.max() + 1) + index
        if numbers.max() > 2 * len(numbers):
            numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers.astype(np.int32)
