"""The base class of all priors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._domains.extension import Extension
from .._operators.adapters import adopt
from .._operators.sampling import Sampler, sampler
from .._support.modes import plain_modes
from .._support.random import draw_count, generator
from .._support.state import is_restated
from .field import Field
from .means import Trend

# Maps a covariance (n, n) to the factor by which it must grow to explain the variance of the data.
Growth = Callable[[LinearOperator], float]


class Prior(Module, ABC):
    """The Gaussian prior N(μ, Q) on n unknowns: a GPyTorch module whose parameters `fit` learns.

    A subclass must define `size`, `covariance`, `fixed_mean` and `hyperparameters`. The tensors
    that they return have the module's dtype and device, and are differentiable in its parameters.

    Example:
        >>> class Standard(saa.Prior):
        ...     size = 3
        ...     def covariance(self):
        ...         return torch.eye(3, dtype=torch.float64)
        ...     def fixed_mean(self):
        ...         return torch.zeros(3, dtype=torch.float64)
        ...     def hyperparameters(self):
        ...         return {}
        >>> saa.InverseModel(np.eye(3), [2.0, 4.0, 6.0], Standard(), noise=1).posterior().mean
        tensor([1.0000, 2.0000, 3.0000], dtype=torch.float64)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # An inherited sampler would still sample from the parent's covariance.
        if is_restated(cls, "covariance", "sampler"):
            cls.sampler = Prior.sampler  # type: ignore[method-assign]

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns, n."""

    @abstractmethod
    def covariance(self) -> LinearOperator | Tensor:
        """Return the positive semidefinite Q (n, n), in squared units of the unknowns."""

    @abstractmethod
    def fixed_mean(self) -> Tensor:
        """Return the part (n,) of μ that is in none of the `trends`."""

    @abstractmethod
    def hyperparameters(self) -> dict[str, Tensor]:
        """Return the scalars or vectors that a fit reports, by name and in the user's units."""

    def roles(self) -> dict[str, str]:
        """Return the role of each key of `hyperparameters`.

        A role is "variance", "length", "scale", "shape", "coefficient" or "other". The usual keys,
        such as "variance" and "lengthscale", need no entry.
        """
        return {}

    def trends(self) -> list[Trend]:
        """Return the terms of μ whose coefficients are estimated by generalised least squares."""
        return []

    def fields(self) -> list[Field]:
        """Return the geometry behind Q, with the main `Prior.Field` first.

        The preconditioners need at least one field.
        """
        return []

    def blocks(self) -> dict[str, tuple[np.ndarray, Prior | None]]:
        """Return, by name, the indices and any prior of each part that `Posterior.block` offers."""
        return {}

    def extension(self, locations: Tensor, **given: Tensor) -> Extension:
        """Express the field at `locations` (q, dim) in terms of the unknowns, for `Posterior.at`.

        `given` holds `covariates` and `scale`, but only if the user has passed them.
        """
        cure = "Use posterior.block(name).at(locations)" if self.blocks() else "Use predict(L)"
        raise ValueError(f"{type(self).__name__} has no single domain to find places in. {cure}.")

    def start(self, gain: Growth, *, everything: bool = False) -> None:
        """Give start values to the parameters that have none, or with `everything` to all free
        ones.

        `gain` maps a covariance (n, n) to the factor that would match it to the data's variance.
        """

    def notes(self, prefix: str = "") -> Iterator[str]:
        """Yield caveats about the current hyperparameters, with `prefix` before each one's name."""
        return iter(())

    def sampler(self, *, rough: bool = False) -> Sampler:
        """Return a function that draws (n, k) samples of N(0, Q), as `Domain.sampler` does."""
        whole = [x.locations() for x in self.fields() if x.size == self.size]
        return sampler(adopt(self.covariance(), self.size), *whole[:1])

    @property
    def mean(self) -> Tensor:
        """The mean μ (n,). It can be set to anything that the prior's `mean` argument takes."""
        return sum((trend.values() for trend in self.trends()), self.fixed_mean())

    def __setattr__(self, name: str, value: Any) -> None:
        # torch would register a module under this name without calling a property's setter.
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
        """Return (count, n) samples from the prior. The same `seed` gives the same samples."""
        count, rng = draw_count(count, self.mean, "count"), generator(seed)
        return self.mean + self.sampler()(rng, count).T

    Field = Field
