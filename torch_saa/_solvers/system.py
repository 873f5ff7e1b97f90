"""All that solvers, preconditioners and posteriors receive."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._noise.base import Noise
from .._operators.base import Operator
from .._operators.checks import rounding_inside
from .._operators.foreign import adopt
from .._operators.matrices import Sparse
from .._operators.psi import Psi
from .._operators.structure import project, select_rows, stored
from .._priors.base import Prior
from .._support.errors import OPTIMISER_CURE
from .._support.memory import device_memory, require_memory
from .._support.precision import Precision, require_float64
from .._support.team import Team

# Results such as AU that are kept at once: a fit moves between a few preconditioners.
_KEPT = 10

T = TypeVar("T")


class Workspace(torch.nn.Module):
    """What outlasts one θ: A, the memory in bytes, the ranks, and what is computed from A once.

    The automatic preconditioner is part of the `state_dict`, because F̂ depends on it.
    """

    basis_choice: Tensor

    def __init__(self, operator: Operator, axes: int, team: Team, memory_limit: float) -> None:
        super().__init__()
        self.operator, self.team, self._memory_limit = operator, team, memory_limit
        self.rounding = team.agree(rounding_inside(operator))
        # Every row as it was given, so that a detour through float32 loses nothing.
        self._source = operator
        self._selection: Sparse | None = None
        self._kept: dict[Hashable, Any] = {}
        # Vectors pushed through Q so far, for whatever purpose.
        self.products = 0
        # During a fit, a place for results that depend on θ but serve its neighbours too.
        self.retained: dict[Hashable, Any] | None = None
        self.register_buffer("basis_choice", torch.zeros(1 + axes, dtype=torch.long, device="cpu"))

    @torch.no_grad()
    def check_agreement(self, data: Tensor) -> None:
        """Refuse ranks that hold another A or other `data`, which has an entry for every row."""
        if self.team.shared:
            known = data.nan_to_num().to(self._source.device)[:, None]
            self.team.check_agreement(
                torch.stack([known.norm(), self._source.t_times(known).norm()])
            )

    @property
    def memory(self) -> float:
        """The bytes that an automatic choice may count on."""
        return min(self._memory_limit, device_memory(self.operator.device))

    def require(self, needed: float, task: str, cure: str) -> None:
        """Refuse a `task` that needs more bytes than there are."""
        require_memory(needed, task, cure, self.operator.device, self._memory_limit)

    def blank(self) -> "Workspace":
        """With the same resources, and nothing chosen or computed yet."""
        new = copy.copy(self)
        vars(new).update(_kept={}, _buffers={"basis_choice": torch.zeros_like(self.basis_choice)})
        return new

    def keep_rows(self, observed: Tensor) -> None:
        """Make `operator` the rows of the user's A that the mask `observed` marks."""
        mask = observed.cpu().numpy()
        self._selection = None if mask.all() else Sparse.selection(mask, len(mask))
        self._rebuild(self.operator.zeros(0))

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which must depend on A and `key` alone, or its result from before."""
        self._kept[key] = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def forget_choice(self) -> None:
        """Choose again at the next use, and recompute AU if A may have changed."""
        self.basis_choice = torch.zeros_like(self.basis_choice)
        if self.operator.with_gradients().requires_grad:
            self._kept.clear()

    def _apply(self, fn: Callable[[Tensor], Any], recurse: bool = True) -> "Workspace":
        require_float64(lambda: fn(self.operator.zeros(0)))
        target = fn(self.operator.zeros(0))
        if target.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"{target.dtype} is not supported. Use model.float() or model.double()."
            )
        if (target.dtype, target.device) != (self.operator.dtype, self.operator.device):
            self._rebuild(target)
        return super()._apply(fn, recurse)

    def _rebuild(self, like: Tensor) -> None:
        kept = (
            self._source if self._selection is None else select_rows(self._selection, self._source)
        )
        self.operator = kept.to(like)
        self._kept.clear()


@dataclass(frozen=True, eq=False)
class System:
    """data = A s + noise at one θ. Each operator is built on first use, so use it before θ moves.

    Attributes:
        forward: A (m, n), without the rows that have no datum.
        data: (m,).
        observed: True for those rows of the user's A that have a datum.
        penalty: Gives −log π(θ), less any added loss terms.
        given_signal: An A Q Aᵀ to use in place of the prior's.
        change_noise: Gives the R to use, from the noise model's.
    """

    forward: Operator
    data: Tensor
    prior: Prior
    noise_model: Noise
    observed: Tensor
    workspace: Workspace
    penalty: Callable[[], Tensor | float]
    given_signal: Operator | None = None
    change_noise: Callable[[Operator], Operator] | None = None

    @cached_property
    def covariance(self) -> Operator:
        """Q (n, n)."""
        return stored(adopt(self.prior.covariance(), self.prior.size), self.workspace.memory)

    @cached_property
    def noise(self) -> Operator:
        """R (m, m)."""
        noise = adopt(self.noise_model.covariance(self.observed), len(self.data))
        if not (((variances := noise.diagonal()) > 0) & variances.isfinite()).all():
            raise ValueError(f"The noise variance must be positive and finite. {OPTIMISER_CURE}")
        return noise if self.change_noise is None else self.change_noise(noise)

    @cached_property
    def signal(self) -> Operator:
        """A Q Aᵀ (m, m)."""
        if self.given_signal is not None:
            return self.given_signal
        return project(self.forward, self.covariance, self.workspace.team)

    @cached_property
    def psi(self) -> Psi:
        """Ψ = A Q Aᵀ + R (m, m)."""
        return Psi(self.signal, self.noise)

    @property
    def precision(self) -> Precision:
        return Precision(self.data.dtype, self.workspace.rounding)

    def changed(self, **fields: Any) -> "System":
        """With other data or another noise, and the Q and A Q Aᵀ that are built already."""
        new = replace(self, **fields)
        vars(new).update({k: x for k, x in vars(self).items() if k in ("covariance", "signal")})
        return new

    def outline(self) -> "System":
        """With the structure and the costs of Ψ but not its values, which spares all products."""
        new = self.changed()
        vars(new)["signal"] = project(self.forward, new.covariance, hollow=True)
        return new

    def on_rows(self, kept: Tensor) -> "System":
        """The problem with the data that the mask `kept` (m,) marks. It shares no cache."""
        selection, workspace = (
            Sparse.selection(kept.cpu().numpy(), len(kept)),
            self.workspace.blank(),
        )
        workspace.operator = select_rows(selection, self.forward.to(torch.float64)).to(self.data)
        positions = self.observed.nonzero()[:, 0]
        observed = self.observed.index_fill(0, positions[~kept], False)
        new = replace(
            self,
            forward=workspace.operator,
            data=self.data[kept],
            observed=observed,
            workspace=workspace,
        )
        vars(new)["covariance"] = self.covariance
        return new

    def push(self, columns: Tensor) -> Tensor:
        """A Q Aᵀ · columns (m, k), with none of the set-up that `signal` spends for many."""
        self.workspace.products += columns.shape[1]
        if self.given_signal is None and "signal" in vars(self):
            return self.signal.times(columns)
        return self.forward.times(self.covariance.times(self.forward.t_times(columns)))

    def noise_penalty(self) -> Tensor | float:
        """What a noise that is not Gaussian adds to F; nothing, once R has been changed."""
        mixture = self.noise_model.mixture()
        return 0.0 if mixture is None or self.change_noise else mixture.penalty(self.observed)

    def residual(self, mean: Tensor) -> Tensor:
        """data − A `mean` (m,), with no product for a mean that is zero and stays so."""
        return self.data - self.forward @ mean if mean.requires_grad or mean.any() else self.data

    def hyperparameters(self) -> dict[str, Tensor]:
        """θ by name."""
        return self.noise_model.hyperparameters() | self.prior.hyperparameters()
