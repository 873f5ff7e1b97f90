"""Regular grids, on which a product with a stationary covariance costs only FFTs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.circulant import GridCovariance, Padding, embedding_shape
from .._operators.matrices import Sparse
from .._operators.sampling import MAX_DENSE_ORDER, Sampler
from .._support.arrays import sent
from .._support.inputs import (
    as_locations,
    coordinates,
    instance,
    integers,
    option,
    real_array,
    real_vector,
)
from .._support.signatures import ArrayLike, hiding_private_arguments
from .._support.tables import in_days
from .domain import Domain, Layout
from .embedding import circulant_spectrum
from .extension import Extension
from .kernel import BoundKernel
from .kriging import KRIGING_NEIGHBORS
from .lattice import Lattice, lattice_of
from .multilinear import multilinear
from .points import Points

# `from_points` refuses a grid with more cells than this for each point, since scattered points that
# were rounded also lie on a very fine grid. The value is untuned, and only decides that refusal.
_MAX_CELLS_PER_POINT = 1000
# Up to this many cells, kriging uses all of them and samples are always exact. The value is
# untuned: a dense Cholesky factor of this order takes only 3e8 operations.
_FEW_CELLS = 1000
# An enlarged circulant may have at most this many entries for each unknown, and in all. Beyond that
# the samples come from Lanczos. The values are untuned, and affect only time and memory.
_MOST_PADDED, _MAX_ENTRIES = 200, 2**25
# The periods to try for an enlarged circulant, in length scales. They grow by a factor of about
# 4/3, so the first that is positive semidefinite is not much larger than it need be.
_REACHES = (6, 8, 10, 13, 17, 22, 30, 45)


class Grid(Domain):
    """A regular grid of 1 to 3 axes, with an unknown at the centre of each cell.

    Args:
        shape: The number of cells along each axis.
        bounds: For each axis, the outer edges of its first and last cells. A descending pair gives
            an axis that runs backwards, such as north to south. The default is (0, 1) on every
            axis, which gives an oblong image oblong cells.
        mask: A boolean array of `shape`, true for the cells that are unknowns. The default is all.
        order: "C" if the last axis varies fastest among the unknowns, or "F" if the first does, as
            in MATLAB.

    Raises:
        ValueError: If `bounds` or `mask` does not match `shape`.

    Example:
        >>> grid = saa.Grid((2, 3), bounds=((0, 20), (0, 30)))
        >>> len(grid), grid.points[0].tolist()
        (6, [5.0, 5.0])
    """

    @hiding_private_arguments
    def __init__(
        self,
        shape: int | Sequence[int],
        bounds: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        order: str = "C",
        _cells: np.ndarray | None = None,
    ) -> None:
        self._shape = integers(shape, "shape")
        if not 1 <= len(self._shape) <= 3:
            raise ValueError(f"shape must have 1 to 3 axes, but got {self._shape}.")
        self._edges = _edges(bounds, len(self._shape))
        layout = option(order, "order", ("C", "F"))
        cells = np.arange(math.prod(self._shape)).reshape(self._shape).ravel(layout)
        cells = cells if mask is None else cells[_mask(mask, self._shape).ravel(layout)]
        # This holds the C-order index of each unknown's cell.
        self._cells = cells if _cells is None else _cells

    @classmethod
    def from_points(cls, points: ArrayLike) -> Grid:
        """Return the masked grid whose cell centres are `points` (n, dim), in the order given.

        Args:
            points: The (n, dim) cell centres.

        Raises:
            ValueError: If the points do not lie on a regular grid.

        Example:
            >>> saa.Grid.from_points([[0, 0], [0, 1], [1, 1]]).shape
            (2, 2)
        """
        locations = coordinates(points, "points").numpy()
        count, dim = locations.shape
        if dim > 3:
            raise ValueError(f"points must have shape (n, 1 to 3), but have shape {(count, dim)}.")
        lattices = [cls._lattice(column, axis) for axis, column in enumerate(locations.T)]
        indices = [x.indices for x in lattices]
        shape = tuple(int(index.max()) + 1 for index in indices)
        if math.prod(shape) > _MAX_CELLS_PER_POINT * count:
            raise cls._no_grid(f"the {count} points would need {shape} cells")
        cells = np.ravel_multi_index(indices, shape)
        if len(np.unique(cells)) < count:
            raise cls._no_grid("some points are duplicates, and a cell holds one unknown")
        return cls(shape, _bounds(lattices), _cells=np.asarray(cells))

    @classmethod
    def from_axes(cls, *centres: ArrayLike, mask: ArrayLike | None = None) -> Grid:
        """Return the grid with these cell centres along each axis, as netCDF and xarray hold them.

        The centres may be rounded, descending, or dates, but must be evenly spaced.

        Args:
            centres: One vector for each axis.
            mask: As for the constructor.

        Raises:
            ValueError: If the spacing along an axis is uneven.

        Example:
            >>> saa.Grid.from_axes([30, 20, 10], [0, 5]).shape
            (3, 2)
        """
        lattices = []
        for axis, given in enumerate(centres):
            values = real_vector(in_days(given), f"The centres of axis {axis}").numpy()
            sign = 1 if values[-1] >= values[0] else -1
            rising = cls._lattice(sign * values, axis)
            if not np.array_equal(rising.indices, np.arange(len(values))):
                raise cls._no_grid(
                    f"along axis {axis} they repeat, skip a cell or are out of order"
                )
            lattices.append(Lattice(rising.indices, sign * rising.first, sign * rising.step))
        shape = tuple(len(x.indices) for x in lattices)
        cells = np.arange(math.prod(shape))
        return cls(
            shape,
            _bounds(lattices),
            _cells=cells if mask is None else cells[_mask(mask, shape).ravel()],
        )

    @classmethod
    def _lattice(cls, values: np.ndarray, axis: int) -> Lattice:
        if (lattice := lattice_of(values)) is None:
            raise cls._no_grid(f"they are unevenly spaced along axis {axis}")
        return lattice

    @staticmethod
    def _no_grid(reason: str) -> ValueError:
        return ValueError(
            f"The points lie on no regular grid: {reason}. For scattered points, give the "
            "(n, dim) array itself to the prior as its domain."
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis, including masked ones."""
        return self._shape

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """The outer edges of the first and last cells of each axis."""
        return tuple((first, last) for first, last in self._edges.tolist())

    @property
    def spacing(self) -> tuple[float, ...]:
        """The step between cells along each axis; negative where the axis runs backwards."""
        return tuple((np.diff(self._edges)[:, 0] / self._shape).tolist())

    @property
    def mask(self) -> Tensor:
        """A boolean tensor of `shape`, true for the cells that are unknowns."""
        return ~self.image(np.zeros(len(self))).isnan()

    @property
    def points(self) -> Tensor:
        """The (n, dim) centres of the cells that are unknowns."""
        index = np.stack(np.unravel_index(self._cells, self._shape), axis=1)
        return torch.from_numpy(self._edges[:, 0] + (index + 0.5) * self.spacing)

    @property
    def extents(self) -> np.ndarray:
        return np.ptp(self._edges, axis=1)

    @property
    def resolution(self) -> np.ndarray:
        return np.abs(self.spacing)

    def covariance(self, kernel: BoundKernel) -> LinearOperator:
        return self._circulant(kernel) if kernel.stationary else super().covariance(kernel)

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        rough = rough and len(self) > _FEW_CELLS
        for padding in self._paddings(kernel) if kernel.stationary else ():
            affordable = padding == 2 or self._can_pad(padding)
            if affordable and (draw := self._circulant(kernel, padding).sampler(rough=rough)):
                return draw
            if rough and (
                draw := self._circulant(kernel, is_tapered=True).sampler(clip=True, rough=True)
            ):
                return draw
        return super().sampler(kernel)

    def extension(self, locations: Tensor, kernel: BoundKernel) -> Extension:
        between = self.interpolator(locations).to(kernel.like)
        count = None if len(self) <= _FEW_CELLS else KRIGING_NEIGHBORS
        return replace(self._krige(locations, kernel, count), of_mean=between)

    def layout(self) -> Layout:
        edges = (
            np.linspace(a, b, n + 1) for (a, b), n in zip(self.bounds, self._shape, strict=True)
        )
        return Layout(self.points.numpy(), (), tuple(edges))

    def in_cells(self, locations: np.ndarray) -> np.ndarray:
        """Convert `locations` (k, dim) to offsets from the grid's first corner, in cells."""
        return (locations - self._edges[:, 0]) / self.spacing

    def unknowns(self) -> np.ndarray:
        """Return an array of `shape` with the index of each cell's unknown, or −1 if masked."""
        numbers = np.full(math.prod(self._shape), -1)
        numbers[self._cells] = np.arange(len(self))
        return numbers.reshape(self._shape)

    def interpolator(self, locations: Tensor) -> Sparse:
        """Return the (k, n) matrix of `interpolation` for `locations` (k, dim), as an operator."""
        columns, weights = self.stencils(locations)
        return Sparse.from_rows(columns, weights.numpy(), len(self))

    def stencils(self, locations: Tensor) -> tuple[np.ndarray, Tensor]:
        """Return the columns and the differentiable weights, both (k, corners), of that matrix."""
        fixed = locations.detach()
        # This term is zero, and has the derivative of the positions.
        moved = (locations - fixed) / fixed.new_tensor(self.spacing)
        positions = torch.from_numpy(self.in_cells(fixed.numpy())) + moved
        return multilinear(positions, self.unknowns(), self._wraps())

    def _paddings(self, kernel: BoundKernel) -> list[Padding]:
        """Return the paddings to try, the smallest first. A short axis needs a larger factor."""
        spans = kernel.lengths(len(self._shape)) / self.extents
        wanted = {tuple(np.maximum(2, reach * spans).tolist()) for reach in _REACHES}
        return [2, *sorted((x for x in wanted if max(x) > 2), key=math.prod)]

    def _can_pad(self, padding: Padding) -> bool:
        """Return whether a circulant with this padding is worth its time and memory."""
        entries = np.multiply(padding, self._shape).prod()
        return len(self) > MAX_DENSE_ORDER and entries <= min(
            _MAX_ENTRIES, _MOST_PADDED * len(self)
        )

    def _scattered(self, positions: Tensor) -> Domain:
        return Points(positions)

    def _wraps(self) -> tuple[bool, ...]:
        """Return whether each axis is periodic."""
        return (False,) * len(self._shape)

    def _circulant(
        self, kernel: BoundKernel, padding: Padding = 2, is_tapered: bool = False
    ) -> GridCovariance:
        sizes, taper = embedding_shape(self._shape, padding), self.extents if is_tapered else None
        is_kept = padding == 2 and not is_tapered
        spectrum = circulant_spectrum(kernel, sizes, self.spacing, taper=taper, is_kept=is_kept)
        cells = () if self._is_whole else (sent(torch.from_numpy(self._cells), spectrum.device),)
        return GridCovariance(spectrum, *cells, grid_shape=self._shape, padding=padding)

    @cached_property
    def _is_whole(self) -> bool:
        """Whether the unknowns are all the cells, in C order."""
        return np.array_equal(self._cells, np.arange(math.prod(self._shape)))

    def image(self, values: ArrayLike) -> Tensor:
        """Arrange `values` (..., n) as an array `(..., *shape)`, with NaN in the masked cells.

        Args:
            values: One value for each unknown, along the last axis.

        Example:
            >>> saa.Grid((2, 3)).image(np.arange(6)).shape
            torch.Size([2, 3])
        """
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            values = torch.from_numpy(real_array(values, "values", allow_nan=True))
        if values.shape[-1:] != (len(self),):
            raise ValueError(
                f"values must have shape (..., {len(self)}), one for each unknown, "
                f"but have shape {tuple(values.shape)}."
            )
        image = values.new_full((*values.shape[:-1], math.prod(self._shape)), math.nan)
        image[..., torch.from_numpy(self._cells).to(values.device)] = values
        return image.unflatten(-1, self._shape)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.shape}, bounds={self.bounds}, unknowns={len(self)})"
        )


def interpolation(grid: Grid, locations: ArrayLike) -> Tensor:
    """Return the sparse (m, n) float64 forward matrix for point data at `locations` (m, dim).

    The locations are in the grid's coordinates. Interpolation is linear between cell centres along
    each axis, and constant from the outermost centres to the grid's edge. The weights of masked
    cells go to the others. If `locations` needs a gradient, the matrix is differentiable in it, and
    is on its device.

    Args:
        grid: The n cells.
        locations: The (m, dim) places of the data.

    Returns:
        The forward matrix, whose rows sum to 1.

    Raises:
        ValueError: If a location lies outside the grid.

    Example:
        >>> saa.interpolation(saa.Grid(2), [0.5]).to_dense().tolist()
        [[0.5, 0.5]]
    """
    instance(grid, "grid", Grid, "a Grid or a SphereGrid (scattered points need only the identity)")
    places = as_locations(locations, len(grid.shape))
    if not (isinstance(locations, Tensor) and locations.requires_grad):
        return grid.interpolator(places).to_coo()
    columns, weights = grid.stencils(locations.to(places).reshape(places.shape))
    indices = torch.from_numpy(np.stack([np.indices(columns.shape)[0], columns])).flatten(1)
    device, shape = locations.device, (len(places), len(grid))
    parts = indices.to(device), weights.flatten().to(device)
    return torch.sparse_coo_tensor(*parts, shape, check_invariants=False).coalesce()


def _edges(bounds: Any, dim: int) -> np.ndarray:
    edges = np.atleast_2d(
        real_array([(0, 1)] * dim if bounds is None else in_days(bounds), "bounds")
    )
    if edges.shape != (dim, 2):
        raise ValueError(
            f"bounds must hold one (first, last) pair for each of the {dim} axes, "
            f"but have shape {edges.shape}."
        )
    if (edges[:, 0] == edges[:, 1]).any():
        raise ValueError(f"bounds must give every axis a length, but got {edges.tolist()}.")
    return edges


def _mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(mask, "mask")
    if array.shape != shape:
        raise ValueError(f"mask must have the grid's shape {shape}, but has shape {array.shape}.")
    if not np.isin(array, (0, 1)).all() or not array.any():
        raise ValueError("mask must be boolean, and true for at least one cell.")
    return array.astype(bool)


def _bounds(lattices: list[Lattice]) -> list[tuple[float, float]]:
    # An axis one cell wide does not reveal its step.
    width = max((abs(x.step) for x in lattices), default=0) or 1.0
    return [x.edges(width) for x in lattices]
