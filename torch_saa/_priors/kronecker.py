"""The separable prior of a field in space and time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from .._operators.base import Operator
from .._operators.composite import Kronecker
from .._operators.matrices import DENSE_ENTRY_COST, Dense
from .._operators.sampling import Sampler, dense_root
from .._support.constraints import set_positive
from .._support.inputs import instance
from .._support.modes import plain_modes
from .base import Field, Gain, Prior
from .gaussian import GaussianPrior
from .means import Trend


class KroneckerPrior(Prior):
    """The separable prior Q_t ⊗ Q_s, with time slowest among the unknowns.

    `time` and `space` are priors; irregular times are points (T, 1). The mean is that of `space`
    plus that of `time`. The variance of `time` is set to 1 and frozen. A constant mean of `time` is
    frozen too, since `space` has the level.
    """

    @plain_modes
    def __init__(self, time: GaussianPrior, space: GaussianPrior) -> None:
        super().__init__()
        self.time = instance(time, "time", GaussianPrior, "a MaternPrior or a GaussianPrior")
        self.space = instance(space, "space", GaussianPrior, "a MaternPrior or a GaussianPrior")
        if time is space:
            raise ValueError("time and space must be two priors, since they share no parameter.")
        if isinstance(time.covar_module, ScaleKernel):
            set_positive(time.covar_module, "raw_outputscale", 1.0, "The variance of time")
            time.covar_module.raw_outputscale.requires_grad_(False)
        if hasattr(time.mean_module, "raw_constant"):
            time.mean_module.requires_grad_(False)

    @property
    def variance(self) -> Tensor:
        """A scalar, in squared units of the unknowns. Settable if that of `space` is."""
        return self.space.variance

    @variance.setter
    def variance(self, value: Any) -> None:
        self.space.variance = value

    @property
    def size(self) -> int:
        return self.time.size * self.space.size

    def covariance(self) -> Operator:
        return self._over_time(self.space.covariance())

    def sampler(self, *, rough: bool = False) -> Sampler:
        time_root, draw_frames = dense_root(self.time.covariance()), self.space.sampler(rough=rough)

        def draw(rng: np.random.Generator, count: int) -> Tensor:
            frames = draw_frames(rng, count * len(time_root)).T.unflatten(0, (count, -1))
            return (time_root @ frames).flatten(1).T

        return draw

    def fixed_mean(self) -> Tensor:
        return (self.time.fixed_mean()[:, None] + self.space.fixed_mean()).flatten()

    def trends(self) -> list[Trend]:
        frames, cells = self.time.size, self.space.size
        return [replace(x, design=x.design.repeat(frames, 1)) for x in self.space.trends()] + [
            replace(x, design=x.design.repeat_interleave(cells, dim=0), key=f"time_{x.key}")
            for x in self.time.trends()
        ]

    def fields(self) -> list[Field]:
        (time,), (space,) = self.time.fields(), self.space.fields()
        split = time.domains[0].points.shape[1]

        def kernel(left: Tensor, right: Tensor) -> Tensor:
            in_time = time.kernel(left[..., :split], right[..., :split])
            return in_time * space.kernel(left[..., split:], right[..., split:])

        return [Field(time.domains + space.domains, kernel, time.batched and space.batched)]

    def hyperparameters(self) -> dict[str, Tensor]:
        time, space = self.time.hyperparameters(), self.space.hyperparameters()
        own = {
            f"{label}_{name}": value
            for label, values in (("time", time), ("space", space))
            for name, value in values.items()
            if name != "variance" and not name.startswith("mean")
        }
        means = {name: value for name, value in space.items() if name.startswith("mean")}
        if any(x.requires_grad for x in self.time.mean_module.parameters()) or self.time.trends():
            means |= {f"time_{name}": x for name, x in time.items() if name.startswith("mean")}
        return {"variance": space["variance"], **own, **means}

    def start(self, gain: Gain, *, everything: bool = False) -> None:
        self.time.start(lambda _: 1.0, everything=everything)
        self.space.start(lambda space: gain(self._over_time(space)), everything=everything)

    def notes(self, prefix: str = "") -> Iterator[str]:
        yield from self.time.notes(f"{prefix}time ")
        yield from self.space.notes(f"{prefix}space ")

    def _set_mean(self, value: Any) -> None:
        self.space.mean = value

    def _over_time(self, space: Operator) -> Operator:
        time = self.time.covariance()
        # Short series are multiplied faster as a matrix than by FFT.
        if DENSE_ENTRY_COST * time.numel() < time.cost:
            time = Dense(time.to_dense())
        return Kronecker(time, space)
