"""Heavy-tailed noise, as a scale mixture of Gaussians."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._operators.matrices import Diagonal
from .._support.constraints import register_positive, set_positive, value_of
from .._support.inputs import positive_number
from .._support.modes import plain_modes
from .._support.signatures import ArrayLike
from .gaussian import GaussianNoise
from .noise import ScaleMixture

# The degrees of freedom start at a usual choice for robust regression, which has a finite variance.
_START_DOF = 4.0
# The degrees of freedom saturate here: the noise is then Gaussian, and Γ's logarithms cancel badly.
_MOST_DOF = 1e4


class StudentNoise(GaussianNoise):
    """Independent errors from Student's t, so that outliers count for little.

    Each error is Gaussian with variance noise × weights / τ, for τ ~ Gamma(dof/2, dof/2). The
    posterior is approximated by independent factors for the field and for each τ, so F is an upper
    bound (the negative evidence lower bound). `noise` is the squared scale, and not the variance.

    Args:
        dof: The degrees of freedom, held fixed. Default: learned.
        weights: As for `GaussianNoise`.
        groups: As for `GaussianNoise`. They share `dof`.

    Raises:
        ValueError: If `dof` is not positive.

    Example:
        >>> prior, noise = saa.MaternPrior(saa.Grid(4)), saa.StudentNoise(dof=4)
        >>> model = saa.InverseModel(np.eye(4), [1.0, 1.1, 9.0, 1.2], prior, likelihood=noise)
    """

    seen: Tensor
    _source_rank: Tensor

    @plain_modes
    def __init__(
        self,
        dof: float | None = None,
        *,
        weights: ArrayLike | Callable[[], Tensor] | None = None,
        groups: ArrayLike | None = None,
    ) -> None:
        super().__init__(weights=weights, groups=groups)
        register_positive(self, "raw_dof", ())
        self.dof = _START_DOF if dof is None else dof
        self.raw_dof.requires_grad_(dof is None)
        # One for each row of A, once a model says how many there are.
        self.log_weights = torch.nn.Parameter(self.raw_dof.new_zeros(0))
        self.register_buffer("seen", self.log_weights > 0)
        # DistributedDataParallel overwrites this buffer with the weights, but not the plain number.
        self._rank = torch.distributed.get_rank() if _is_distributed() else 0
        source = self.seen.new_full((), self._rank, dtype=torch.long)
        self.register_buffer("_source_rank", source, persistent=False)

    @property
    def dof(self) -> Tensor:
        """The degrees of freedom. Differentiable and settable."""
        return 1 / (1 / value_of(self, "raw_dof") + 1 / _MOST_DOF)

    @dof.setter
    def dof(self, value: Any) -> None:
        if (dof := positive_number(value, "dof")) >= _MOST_DOF:
            raise ValueError(f"dof must be below {_MOST_DOF:g}. For more, use GaussianNoise.")
        set_positive(self, "raw_dof", 1 / (1 / dof - 1 / _MOST_DOF), "dof")

    @property
    def outlier_weights(self) -> Tensor:
        """(m,) the mean of each τ, in the order of `model.train_targets`.

        It is near 1 for an ordinary datum, at most 1 + 1/dof, and near 0 for an outlier.
        """
        self._check_owner()
        return self.log_weights.detach()[self.seen].exp()

    def hyperparameters(self) -> dict[str, Tensor]:
        return super().hyperparameters() | {"dof": self.dof}

    def roles(self) -> dict[str, str]:
        return super().roles() | {"dof": "shape"}

    def check(self, observed: Tensor) -> None:
        super().check(observed)
        if len(self.seen) not in (0, len(observed)):
            raise ValueError(
                f"This StudentNoise holds the weights of {len(self.seen)} other data. Give each "
                "model its own."
            )

    def covariance(self, observed: Tensor) -> Diagonal:
        self._check_owner()
        plain, factors = self._variances(observed), (-self.log_weights[observed]).exp()
        if factors.requires_grad:
            return Diagonal(plain.scale * factors, *plain.weights, order=len(factors))
        return Diagonal(plain.scale, *plain.weights, factors, order=len(factors))

    def mixture(self) -> ScaleMixture:
        return self

    def penalty(self, observed: Tensor) -> Tensor:
        return self._penalty(self.log_weights[observed])

    def least_loss(self, squares: Tensor, observed: Tensor) -> Tensor:
        typical, logs = self.typical_variances(observed), self._best_logs(squares, observed)
        return (typical.log() - logs + squares * logs.exp() / typical).sum() / 2 + self._penalty(
            logs
        )

    @torch.no_grad()
    def reweigh(self, squares: Tensor | None, observed: Tensor) -> None:
        logs = self.log_weights.new_zeros(len(observed))
        if squares is not None:
            logs[observed] = self._best_logs(squares, observed)
        self.log_weights.data, self.seen = logs, observed.clone()

    @torch.no_grad()
    def set_weights(self, weights: Tensor, observed: Tensor) -> None:
        self.log_weights.data = torch.zeros_like(self.log_weights).masked_scatter(
            observed, weights.log()
        )

    def mark_observed(self, observed: Tensor) -> None:
        if len(self.seen):
            self.seen = observed.clone()
        else:
            self.reweigh(None, observed)

    def hand_over(self, keep_weights: bool) -> StudentNoise:
        twin = copy.copy(self)
        for name in ("_parameters", "_buffers"):
            object.__setattr__(twin, name, dict(getattr(self, name)))
        kept = slice(None if keep_weights else 0)
        self.log_weights = torch.nn.Parameter(self.log_weights.detach()[kept].clone())
        self.seen = self.seen[kept]
        return twin

    def typical_variances(self, observed: Tensor) -> Tensor:
        return self._variances(observed).diagonal()

    def _check_owner(self) -> None:
        if _is_distributed() and self._source_rank != self._rank:
            raise ValueError(
                "DistributedDataParallel has replaced this rank's outlier weights with those of "
                "the first rank's data. Use GaussianNoise under it, or fit a list of models."
            )

    def _best_logs(self, squares: Tensor, observed: Tensor) -> Tensor:
        dof = self.dof
        return (1 / dof).log1p() - (squares / self.typical_variances(observed) / dof).log1p()

    def _penalty(self, logs: Tensor) -> Tensor:
        prior = self.dof.double() / 2
        shape = prior + 0.5
        each = shape * shape.log() - prior * prior.log() - shape.lgamma() + prior.lgamma() - 0.5
        return (prior * (logs.double().expm1() - logs).sum() + len(logs) * each).to(logs.dtype)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        if not len(self.seen) and f"{prefix}seen" in state_dict:
            self.reweigh(None, state_dict[f"{prefix}seen"].to(self.seen.device))
        own = self.seen.clone()
        super()._load_from_state_dict(state_dict, prefix, *args)
        # The gaps are those of the data at hand. A row that the state had no datum for weighs 1.
        self.seen = own


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
