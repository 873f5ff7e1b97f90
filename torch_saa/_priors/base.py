"""The contract of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import Module
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._domains.base import Domain
from .._domains.points import Points
from .._operators.foreign import adopt
from .._operators.sampling import Sampler, sampler
from .._operators.scattered import Kernel
from .._support.modes import plain_modes
from .._support.random import draw_count, generator
from .means import Trend

# A covariance (n, n) ↦ the factor by which it must grow to explain the data's scatter.
Gain = Callable[[LinearOperator], float]


@dataclass(frozen=True)
class Field:
    """Unknowns with a geometry, which a basis can interpolate.

    Attributes:
        domains: The Kronecker factors, slowest first.
        kernel: Covariances between float64 locations (a, axes) and (b, axes) of all of them.
        batched: Whether `kernel` is known to take leading batch dimensions.
    """

    domains: tuple[Domain, ...]
    kernel: Kernel
    batched: bool = False

    def locations(self) -> Tensor:
        """(n, axes) of every unknown, in float64 on the CPU."""
        result = self.domains[0].points
        for points in (domain.points for domain in self.domains[1:]):
            slow = result.repeat_interleave(len(points), dim=0)
            result = torch.cat([slow, points.repeat(len(result), 1)], dim=1)
        return result

    def positions_in_cells(self) -> Tensor:
        """(n, any) positions whose distances are in units of the usual spacing."""
        return Field(tuple(Points(_in_cells(x)) for x in self.domains), self.kernel).locations()


def _in_cells(domain: Domain) -> Tensor:
    positions = domain.embed(domain.points)
    return (positions - positions.mean(dim=0)) / torch.from_numpy(domain.resolution)


class Prior(Module, ABC):
    """The Gaussian N(μ, Q) on n unknowns: a GPyTorch module, whose parameters `fit` learns.

    A kind must give `size`, `covariance`, `fixed_mean` and `hyperparameters`. Tensors have the
    module's dtype and device, and are differentiable in its parameters.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """n."""

    @abstractmethod
    def covariance(self) -> LinearOperator | Tensor:
        """Q (n, n), positive semidefinite, in squared units of the unknowns."""

    @abstractmethod
    def fixed_mean(self) -> Tensor:
        """(n,) the part of μ that is in none of `trends`."""

    @abstractmethod
    def hyperparameters(self) -> dict[str, Tensor]:
        """What a fit reports, by name: scalars or vectors, in the user's units."""

    def trends(self) -> list[Trend]:
        """The parts of μ whose coefficients are free, and are fitted in closed form."""
        return []

    def fields(self) -> list[Field]:
        """The geometry behind Q. Without any, there is no low-rank preconditioner."""
        return []

    def start(self, gain: Gain, *, everything: bool = False) -> None:
        """Set the parameters that have no value yet, or with `everything` all that are free."""

    def notes(self, prefix: str = "") -> Iterator[str]:
        """What to know before trusting the present values, whose names begin with `prefix`."""
        return iter(())

    def sampler(self, *, rough: bool = False) -> Sampler:
        """A source of (n, k) draws from N(0, Q), as in `Domain.sampler`."""
        return sampler(adopt(self.covariance(), self.size))

    @property
    def mean(self) -> Tensor:
        """μ (n,). It can be set to whatever the prior's `mean` argument takes."""
        return sum((trend.values() for trend in self.trends()), self.fixed_mean())

    def __setattr__(self, name: str, value: Any) -> None:
        # torch would file a module under this name, without asking a property's setter.
        if name == "mean":
            self._set_mean(value)
        else:
            super().__setattr__(name, value)

    def _set_mean(self, value: Any) -> None:
        raise ValueError(
            f"{type(self).__name__} has no mean of its own to set. Set that of a part."
        )

    @plain_modes
    @torch.no_grad()
    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """(count, n) draws from the prior. The same `seed` gives the same draws."""
        count, rng = draw_count(count, self.size, "count"), generator(seed)
        return self.mean + self.sampler()(rng, count).T
