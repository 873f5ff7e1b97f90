"""Independent Gaussian noise, and what a model needs from any Gaussian likelihood."""

from typing import Any, TypeAlias

import numpy as np
import torch
from gpytorch import Module
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, _GaussianLikelihoodBase
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ._constraints import register_positive, set_positive
from ._inputs import option, positive_vector

Likelihood: TypeAlias = _GaussianLikelihoodBase


class _ScaledDiagonal(Module):
    """R = diag(variance[groups] × weights), as GPyTorch's likelihoods expect their noise model."""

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

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> DiagLinearOperator:
        if self.weights is None and self.groups is None:
            return ConstantDiagLinearOperator(self.noise[None], diag_shape=shape[-1])
        variances = self.noise if self.groups is None else self.noise[self.groups]
        return DiagLinearOperator(variances if self.weights is None else variances * self.weights)


class GaussianNoise(_GaussianLikelihoodBase):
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
        super().__init__(_ScaledDiagonal(weights, None if groups is None else _group_index(groups)))
        self.noise = 1.0 if variance is None else variance
        self._unstarted = variance is None
        self.noise_covar.raw_noise.requires_grad_(not fixed)

    @property
    def noise(self) -> Tensor:
        """The variance: a scalar, or one for each group. Differentiable and settable."""
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Any) -> None:
        set_noise(self, value)


def _group_index(groups: Any) -> Tensor:
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if labels.size == 0 or labels.size != max(labels.shape, default=0) or (labels != labels).any():
        raise ValueError("groups must be a vector with one label for each datum, and no NaN.")
    return torch.from_numpy(np.unique(labels.ravel(), return_inverse=True)[1].astype(np.int64))


def _learned_part(likelihood: Likelihood) -> Module | None:
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return likelihood.second_noise_covar
    return likelihood.noise_covar


def noise_level(likelihood: Likelihood) -> Tensor:
    """The noise hyperparameter. For known variances with nothing learned, their mean."""
    learned = _learned_part(likelihood)
    return likelihood.noise.mean() if learned is None else learned.noise.squeeze(0)


def set_noise(likelihood: Likelihood, value: Any) -> None:
    """Make `value` the new start of the noise hyperparameter."""
    learned = _learned_part(likelihood)
    if learned is None:
        raise ValueError(
            "This likelihood has no noise level to set, since its variances are known. "
            "To scale them, use GaussianNoise(variance, weights=known_variances)."
        )
    set_positive(learned, "raw_noise", value, "The noise variance")
    likelihood._unstarted = False


def noise_diagonal(likelihood: Likelihood, count: int) -> Tensor:
    """R's diagonal (count,), or (1,) where the likelihood makes it equal by construction."""
    matrix = likelihood._shaped_noise_covar(torch.Size([count]))
    diagonal = matrix.diagonal()
    if not isinstance(matrix, DiagLinearOperator) or diagonal.shape != (count,):
        raise ValueError(f"The likelihood must give independent noise for exactly {count} data.")
    if not ((diagonal > 0) & diagonal.isfinite()).all():
        raise ValueError(
            "The noise variance must be positive and finite. If an optimiser took it there, "
            "lower the learning rate."
        )
    return diagonal[:1] if isinstance(matrix, ConstantDiagLinearOperator) else diagonal


def observed_rows(likelihood: Likelihood, observed: Tensor) -> dict[str, Tensor]:
    """The per-datum attributes of `likelihood.noise_covar`, cut to the rows that are `observed`."""
    known = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    rows = {}
    for name in ("noise",) if known else ("weights", "groups"):
        values = getattr(likelihood.noise_covar, name, None)
        if values is None:
            continue
        if values.shape not in (observed.shape, (int(observed.sum()),)):
            raise ValueError(
                f"The likelihood's {name} must have one entry for each of the {len(observed)} "
                f"data, but has shape {tuple(values.shape)}."
            )
        rows[name] = values[observed.to(values.device)] if len(values) == len(observed) else values
        if not rows[name].isfinite().all():
            raise ValueError(f"The likelihood's {name} must be finite wherever there is a datum.")
    return rows
