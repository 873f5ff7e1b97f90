"""Independent Gaussian noise."""

from typing import Any

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from .._operators.matrices import Diagonal
from .._support.constraints import (
    is_unstarted,
    mark_unstarted,
    needs_start,
    register_positive,
    set_positive,
)
from .._support.inputs import option, positive_vector
from .base import Noise, check_rows, observed_rows


class _Variances(Module):
    """The parameter and the per-datum constants, under the name that GPyTorch gives them."""

    weights: Tensor | None
    groups: Tensor | None

    def __init__(self, weights: Tensor | None, groups: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("weights", weights, persistent=False)
        self.register_buffer("groups", groups, persistent=False)
        register_positive(self, "raw_noise", () if groups is None else (int(groups.max()) + 1,))

    @property
    def noise(self) -> Tensor:
        return self.raw_noise_constraint.transform(self.raw_noise)


class GaussianNoise(Noise):
    """The noise covariance R = variance × diag(weights): a GPyTorch likelihood with no floor.

    Args:
        variance: The start value, in squared units of the data: one number, or one for each
            group. Default: from the data.
        weights: (m,) known relative variances, so that a larger weight is a noisier datum.
        groups: (m,) labels. Each distinct label gets its own variance, in sorted order.
        fixed: If true, the variance is known and not learned. With `weights` it defaults to 1.
    """

    def __init__(
        self, variance: Any = None, *, weights: Any = None, groups: Any = None, fixed: bool = False
    ) -> None:
        if option(fixed, "fixed", (False, True)) and variance is None and weights is not None:
            variance = 1.0
        if weights is not None:
            # NaN is judged by the model, which may leave those rows out.
            weights = positive_vector(weights, "weights", allow_nan=True)
        super().__init__()
        self.noise_covar = _Variances(weights, None if groups is None else _group_index(groups))
        self.noise = 1.0 if variance is None else variance
        self._needs_variance = fixed and variance is None
        if variance is None:
            mark_unstarted(self.noise_covar.raw_noise)
        self.noise_covar.raw_noise.requires_grad_(not fixed)

    def covariance(self, observed: Tensor) -> Diagonal:
        own, count = self.noise_covar, int(observed.sum())
        scale = (
            own.noise[None]
            if own.groups is None
            else own.noise[observed_rows(own.groups, observed)]
        )
        weights = () if own.weights is None else (observed_rows(own.weights, observed),)
        return Diagonal(scale, *weights, order=count)

    def hyperparameters(self) -> dict[str, Tensor]:
        return {"noise": self.noise_covar.noise}

    def check(self, observed: Tensor) -> None:
        for name in ("weights", "groups"):
            if (values := getattr(self.noise_covar, name)) is not None:
                check_rows(values, name, observed)

    def start(self, errors: Tensor, observed: Tensor, *, everything: bool = False) -> None:
        own = self.noise_covar
        if self._needs_variance and is_unstarted(own.raw_noise):
            raise ValueError("GaussianNoise(fixed=True) needs the variance, or weights.")
        if needs_start(own.raw_noise, everything):
            weights = 1 if own.weights is None else observed_rows(own.weights, observed)
            self.noise = (errors.square() / weights).mean()

    def _set_variance(self, value: Any) -> None:
        set_positive(self.noise_covar, "raw_noise", value, "The noise variance")


def _group_index(groups: Any) -> Tensor:
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if labels.size == 0 or labels.size != max(labels.shape, default=0) or (labels != labels).any():
        raise ValueError("groups must be a vector with one label for each datum, and no NaN.")
    return torch.from_numpy(np.unique(labels.ravel(), return_inverse=True)[1].astype(np.int64))
