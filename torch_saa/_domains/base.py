"""The contract of a domain."""

from abc import ABC, abstractmethod

import numpy as np
from linear_operator.operators import LinearOperator
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.foreign import adopt
from .._operators.sampling import Sampler, sampler
from .._operators.scattered import KernelCovariance
from .kernel import BoundKernel


class Domain(ABC):
    """Where n unknowns lie. It has no parameters, and never changes.

    A kind must give `points`. The other members are right for any domain, and may be replaced.
    """

    @property
    @abstractmethod
    def points(self) -> Tensor:
        """(n, dim) float64 locations on the CPU, in the coordinates that users give."""

    def embed(self, locations: Tensor) -> Tensor:
        """Locations (k, dim) as positions (k, any), whose distances the kernel measures."""
        return locations

    @property
    def extents(self) -> np.ndarray:
        """The length along each axis of the positions, in the units of a length scale."""
        return np.ptp(self.embed(self.points).numpy(), axis=0)

    @property
    def resolution(self) -> np.ndarray:
        """The usual distance between neighbours, as for `extents`."""
        positions = np.unique(self.embed(self.points).numpy(), axis=0)
        nearest = KDTree(positions).query(positions, k=2)[0][:, 1]
        return np.full(positions.shape[1], np.median(nearest))

    def covariance(self, kernel: BoundKernel) -> LinearOperator | Tensor:
        """Q (n, n): `kernel(x, x)` for x = `embed(points)`, differentiable in the kernel."""
        leaves = tuple(x for x in kernel.module.parameters() if x.requires_grad)
        placed = kernel.place(self.embed(self.points))
        return KernelCovariance(placed, *leaves, kernel=kernel.between_placed, leaves=leaves)

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        """A function from a NumPy generator and a count k to (n, k) draws from N(0, Q).

        `rough` allows draws that are cheaper, and right only at fine scales.
        """
        return sampler(adopt(self.covariance(kernel), len(self)), self.embed(self.points))

    def __len__(self) -> int:
        return len(self.points)
