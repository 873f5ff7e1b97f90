"""Finding the regular lattice that coordinates lie on, whatever rounding they have been through."""

from typing import NamedTuple

import numpy as np

# In cells: what is always allowed off a lattice; and the most that any rounding may add.
_OFF_LATTICE, _MAX_ROUNDING = 1e-3, 0.1
# Values count as rounded to decimals only if that moves them by under this share of a cell.
_FINE_ROUNDING, _MOST_DECIMALS = 0.05, 6


class Lattice(NamedTuple):
    """Values ≈ `first` + `step` × `indices`. The step is 0 for a single position."""

    indices: np.ndarray
    first: float
    step: float

    def edges(self, width: float) -> tuple[float, float]:
        """Of its cells. A single one is so wide."""
        step = self.step or width
        return self.first - step / 2, self.first + (self.indices.max() + 0.5) * step


def lattice_of(values: np.ndarray) -> Lattice | None:
    """The rising one that `values` (n,) lie on, if there is any."""
    ordered = np.sort(values)
    jitter = 1e-6 * np.ptp(ordered) + 8 * np.spacing(np.abs(ordered).max())
    levels = ordered[np.diff(ordered, prepend=-np.inf) > jitter]
    gaps = np.diff(levels)
    if len(gaps) == 0:
        return Lattice(np.zeros(len(values), dtype=np.int64), levels[0], 0.0)
    smallest = gaps[gaps < (1 + 2 * _MAX_ROUNDING) * gaps.min()].mean()
    # A mask may leave no two neighbours, so the smallest gap can span several cells.
    for cells_in_gap in (1, 2, 3):
        step = np.ptp(levels) / np.rint(gaps / smallest * cells_in_gap).sum()
        position = (values - levels[0]) / step
        if np.abs(position - np.rint(position)).max() <= _OFF_LATTICE + _rounding(levels, step):
            return Lattice(np.rint(position).astype(np.int64), levels[0], step)
    return None


def _rounding(levels: np.ndarray, step: float) -> float:
    """In cells, that of the narrowest type or the fewest decimals that hold the `levels`."""
    is_single = (levels.astype(np.float32) == levels).all()
    binary = 2 * float(np.spacing(np.abs(levels).max().astype(np.float32 if is_single else float)))
    units = 10.0 ** -np.arange(_MOST_DECIMALS + 1)
    is_multiple = [np.abs(levels - np.rint(levels / x) * x).max() <= binary for x in units]
    decimal = units[np.argmax(is_multiple)] * (any(is_multiple) and not is_multiple[0]) / step
    return min(binary / step + decimal * (decimal < _FINE_ROUNDING), _MAX_ROUNDING)
