"""The contract of a noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.adapters import adopt
from .._operators.sampling import Sampler, sampler


class ScaleMixture(Protocol):
    """Latent precision weights, by which `covariance` is divided, and the bound that they enter.

    `squares` (m,) are the posterior means of the squared errors.
    """

    log_weights: Tensor

    @property
    def dof(self) -> Tensor:
        """The degrees of freedom of a new error, whose scale is that of `typical_variances`."""

    def penalty(self, observed: Tensor) -> Tensor:
        """What the weights add to the Gaussian F, in nats."""

    def least_loss(self, squares: Tensor, observed: Tensor) -> Tensor:
        """The least of ½ Σ (log R + squares / R) + `penalty` over the weights. Differentiable."""

    def reweigh(self, squares: Tensor | None, observed: Tensor) -> None:
        """Set the weights to where that is least; without `squares`, to 1."""

    def set_weights(self, weights: Tensor, observed: Tensor) -> None:
        """Set the weights to `weights` (m,)."""

    def mark_observed(self, observed: Tensor) -> None:
        """Take note of which rows have a datum. Weights that are there already stay."""

    def hand_over(self, keep_weights: bool) -> Noise:
        """A twin that shares the parameters and takes the weights. This may keep a copy."""

    def typical_variances(self, observed: Tensor) -> Tensor:
        """(m,) the diagonal of R at weights of 1."""


class ObservationModel(Protocol):
    """The likelihood of independent data that are not Gaussian, whose means are `expected` (m,).

    It must be an exponential family in its mean, as in a generalised linear model: the derivative
    of a loss is (expected − datum) / variance. The mean is the signal plus a constant.

    A kind whose distribution differs between rows also has a method `for_rows(observed)`, which
    returns the model of the rows in use. That may have `trials` (m,). The data that it then gets,
    but for those of `predictive`, are proportions: the user's data divided by `trials`.
    """

    def check_data(self, data: Tensor) -> None:
        """Raise `ValueError` if these cannot be its data."""

    def expected(self, signal: Tensor, observed: Tensor) -> Tensor:
        """(m,) the means, from what the forward model gives; NaN where that is impossible."""

    def variances(self, expected: Tensor) -> Tensor: ...

    def losses(self, expected: Tensor, data: Tensor) -> Tensor:
        """(m,) minus the log probability of each datum. It is finite where they are equal."""

    def predictive(self, expected: np.ndarray, spread: np.ndarray) -> Any:
        """SciPy's discrete distribution of data whose mean is itself uncertain by that variance."""


class Noise(_GaussianLikelihoodBase, ABC):
    """The noise N(0, R): a GPyTorch likelihood, whose parameters `fit` learns.

    A kind must give `covariance` and `hyperparameters`. Tensors have the module's dtype and device,
    and are differentiable in its parameters. `observed` is a boolean vector on that device, true
    for the m rows of A that have a datum. It is never kept, so models can share one noise.

    Example:
        >>> class Known(saa.Noise):
        ...     def hyperparameters(self):
        ...         return {"noise": torch.tensor(0.01, dtype=torch.float64)}
        ...     def covariance(self, observed):
        ...         return 0.01 * torch.eye(int(observed.sum()), dtype=torch.float64)
        >>> prior = saa.MaternPrior(saa.Grid(3))
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], prior, likelihood=Known())
    """

    def __init__(self) -> None:
        super().__init__(noise_covar=None)

    @abstractmethod
    def covariance(self, observed: Tensor) -> LinearOperator | Tensor:
        """R (m, m), positive definite, in squared units of the data. Its form decides speed."""

    @abstractmethod
    def hyperparameters(self) -> dict[str, Tensor]:
        """What a fit reports, by name. A Gaussian kind has its variance under "noise"."""

    def roles(self) -> dict[str, str]:
        """As `Prior.roles`, with "noise" for a variance that is independent between the data."""
        return {}

    def check(self, observed: Tensor) -> None:
        """Raise `ValueError` if this noise does not suit such data."""

    def start(self, errors: Tensor, observed: Tensor, *, everything: bool = False) -> None:
        """Set the parameters that have no value yet, or with `everything` all that are free.

        `errors` (m,) are about as large as the noise may be.
        """

    def take_complex_data(self, count: int) -> None:
        """Take note of `count` complex data, each of which is two rows: real, then imaginary."""

    def sampler(self, observed: Tensor) -> Sampler:
        """A function from a NumPy generator and a count k to (m, k) samples of N(0, R)."""
        return sampler(adopt(self.covariance(observed), int(observed.sum())))

    def notes(self, observed: Tensor) -> Iterator[str]:
        """What to know before trusting the present values."""
        return iter(())

    def mixture(self) -> ScaleMixture | None:
        """For noise that is Gaussian only given a latent weight for each datum."""
        return None

    def law(self) -> ObservationModel | None:
        """For data whose distribution is not that of a signal plus an error."""
        return None

    @property
    def noise(self) -> Tensor:
        """The variance: a scalar, or one for each group. Differentiable and settable."""
        if "noise" not in (values := self.hyperparameters()):
            raise ValueError(f"{type(self).__name__} has no variance of its own.")
        return values["noise"]

    @noise.setter
    def noise(self, value: Any) -> None:
        self._set_variance(value)

    def _set_variance(self, value: Any) -> None:
        raise ValueError(f"{type(self).__name__} has no variance to set. Set its own parameters.")

    # The rest adapts the members above to what GPyTorch calls.

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> Any:
        system = getattr(function_dist, "system", None)
        observed = None if system is None else system.observed
        return super().marginal(function_dist, *params, observed=observed, **kwargs)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        observed, count = kwargs.get("observed"), base_shape[-1]
        if observed is None:
            observed = torch.ones(count, dtype=torch.bool, device=self.noise.device)
        return adopt(self.covariance(observed), count)


def observation_of(noise: Noise, observed: Tensor) -> ObservationModel | None:
    """The likelihood of the rows that have a datum, or None if the noise is additive."""
    law = noise.law()
    return law.for_rows(observed) if law is not None and hasattr(law, "for_rows") else law


def check_counts(data: Tensor, kind: str, advice: str) -> None:
    """Refuse `data` that are negative or fractional. `kind` names the likelihood."""
    if (wrong := (data < 0) | (data != data.round())).any():
        raise ValueError(
            f"{kind} needs counts, but {int(wrong.sum())} of the data, such as "
            f"{data[wrong][0]:g}, are negative or fractional. Give the raw counts, {advice}, and "
            "NaN for missing ones."
        )


def check_rows(values: Tensor, name: str, observed: Tensor) -> None:
    """Refuse per-datum `values` of the wrong length, or that are NaN where there is a datum."""
    if len(values) not in (len(observed), int(observed.sum())):
        raise ValueError(
            f"The likelihood's {name} must have one entry for each of the {len(observed)} "
            f"data, but has shape {tuple(values.shape)}."
            + " A complex datum counts twice, with its real part first."
            * (2 * len(values) == len(observed))
        )
    if not observed_rows(values, observed.to(values.device)).isfinite().all():
        raise ValueError(f"The likelihood's {name} must be finite wherever there is a datum.")


def check_labels(index: Tensor, observed: Tensor) -> None:
    """As `check_rows`, for the result of `label_index`."""
    check_rows(index, "groups", observed)
    if (observed_rows(index, observed.to(index.device)) < 0).any():
        raise ValueError(
            "groups must have a label wherever there is a datum, but some are missing."
        )


def observed_rows(values: Tensor, observed: Tensor) -> Tensor:
    """(m, ...) from `values`, which are given for every row of A or for the observed ones alone."""
    if len(values) == len(observed):
        return values[observed]
    if len(values) != observed.sum():
        raise ValueError(
            f"To leave data out, the likelihood needs its per-datum values for all {len(observed)} "
            "rows of A. Those of rows without a datum may be NaN."
        )
    return values
