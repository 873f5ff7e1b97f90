"""The base class of all domains."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from linear_operator.operators import LinearOperator
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.adapters import adopt
from .._operators.neighbors import distinct_rows
from .._operators.operator import Operator
from .._operators.sampling import Sampler, sampler
from .._operators.scattered import KernelCovariance
from .._support.cache import contents
from .._support.state import is_restated
from .expansion import expand
from .extension import Extension
from .kernel import BoundKernel
from .kriging import krige

# The typical spacing is the median nearest-neighbour distance over at most this many points. A
# sample median errs by about 1/√2000, or 2 %, and the spacing only sets start values and notes.
_SPACING_SAMPLE = 2000


class Layout(NamedTuple):
    """The geometry that a plot needs.

    Attributes:
        points: The (n, dim) coordinates of the unknowns.
        labels: A label for each axis, if the domain has its own.
        edges: For a grid, the coordinates of the cell edges along each axis.
    """

    points: np.ndarray
    labels: tuple[str, ...] = ()
    edges: tuple[np.ndarray, ...] = ()


class Domain(ABC):
    """The locations of n unknowns. A domain has no parameters and never changes.

    A subclass must define `points`. The other members are correct for any domain, and a subclass
    may override them with faster ones.

    Two terms recur. *Locations* are in the coordinates that users give, such as latitude and
    longitude. *Positions* are the Cartesian coordinates in which the kernel measures distance.

    Example:
        >>> class Line(saa.Domain):
        ...     points = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]
        >>> saa.MaternPrior(Line()).size
        5
    """

    # True if each axis of the positions has a meaning, so that it may have its own length scale.
    has_axes = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # An inherited sampler would still sample from the parent's covariance.
        if is_restated(cls, "covariance", "sampler"):
            cls.sampler = Domain.sampler  # type: ignore[method-assign]

    @property
    @abstractmethod
    def points(self) -> Tensor:
        """The (n, dim) locations of the unknowns, in float64 on the CPU."""

    def embed(self, locations: Tensor) -> Tensor:
        """Convert `locations` (k, dim) to positions (k, any), in the units of a length scale."""
        return locations

    def aligned(self, locations: Tensor) -> Tensor:
        """Express `locations` (k, dim) in the convention of `points`.

        This matters where one place has several coordinates, as longitudes 350° and −10° do.
        """
        return locations

    @property
    def extents(self) -> np.ndarray:
        """The domain's length along each axis of the positions, in the units of a length scale."""
        return self._extents.copy()

    @property
    def resolution(self) -> np.ndarray:
        """The typical distance between neighbours, with the shape and units of `extents`."""
        return self._spacing.copy()

    @cached_property
    def _extents(self) -> np.ndarray:
        return np.ptp(self.embed(self.points).numpy(), axis=0)

    @cached_property
    def _spacing(self) -> np.ndarray:
        positions = distinct_rows(self.embed(self.points).numpy())[0]
        some = positions[:: len(positions) // _SPACING_SAMPLE + 1]
        nearest = KDTree(positions, balanced_tree=False).query(some, k=2)[0][:, 1]
        return np.full(positions.shape[1], np.median(nearest) if len(positions) > 1 else 1.0)

    def covariance(self, kernel: BoundKernel) -> LinearOperator | Tensor:
        """Return Q (n, n) = `kernel(x, x)` for x = `embed(points)`.

        The result is differentiable in the kernel's parameters.
        """
        placed, leaves = kernel.place(self.embed(self.points)), kernel.leaves
        return KernelCovariance(
            placed,
            *leaves,
            kernel=kernel.between_placed,
            leaves=leaves,
            expand=partial(expand, kernel, placed),
        )

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        """Return a function that maps a NumPy generator and a count k to (n, k) samples of N(0, Q).

        If `rough` is true, the samples may be cheaper ones that are correct only at fine scales.
        """
        return sampler(adopt(self.covariance(kernel), len(self)), self.embed(self.points))

    def extension(self, locations: Tensor, kernel: BoundKernel) -> Extension:
        """Express the field at `locations` (q, dim) in terms of the unknowns, by kriging."""
        return self._krige(locations, kernel, None)

    def notes(self, kernel: BoundKernel) -> Iterator[str]:
        """Yield a sentence for each way in which `covariance` only approximates the kernel."""
        return iter(())

    def layout(self) -> Layout:
        """Return the geometry that `torch_saa.plot` draws."""
        return Layout(self.points.numpy())

    def _krige(self, locations: Tensor, kernel: BoundKernel, neighbors: int | None) -> Extension:
        """Krige each location from that number of `neighbors`, or from all points if it is None."""

        def covariance(positions: Tensor) -> Operator:
            return adopt(self._scattered(positions).covariance(kernel), len(positions))

        joint = covariance, lambda positions: self._scattered(positions).sampler(kernel)
        return krige(self.embed(self.points), self.embed(locations), kernel, neighbors, joint)

    def _scattered(self, positions: Tensor) -> Domain:
        """Return the domain on which kriging errors at `positions` (k, any) are simulated."""
        return _Positions(positions)

    def __len__(self) -> int:
        return len(self.points)


@contents.register
def _domain_contents(domain: Domain) -> tuple[Tensor, Tensor]:
    return domain.points, domain.embed(domain.points)


class _Positions(Domain):
    """Scattered positions with the exact kernel."""

    def __init__(self, positions: Tensor) -> None:
        self._positions = positions

    @property
    def points(self) -> Tensor:
        return self._positions
