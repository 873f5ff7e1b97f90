"""From the options that a user chose to a solver, with what is computed only once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._functions.exact import direct_solver, prefers_direct
from ._functions.slq import LanczosOptions, LanczosSolver
from ._functions.surrogate import SurrogateSolver
from ._functions.terms import Solver
from ._inputs import instance, option
from ._operators.base import Operator
from ._operators.psi import Psi
from ._preconditioners.bases import Basis
from ._preconditioners.choice import choose_basis, decode_choice, encode_choice
from ._preconditioners.projection import Projection, project_basis
from ._priors import Prior
from ._team import Team

# A basis, None, or "auto".
Preconditioner = Basis | str | None

_KEPT_PROJECTIONS = 3


@dataclass(frozen=True)
class Strategy:
    """The user's choice of algorithm."""

    method: str
    preconditioner: Preconditioner
    lanczos: LanczosOptions

    def __post_init__(self) -> None:
        option(self.method, "method", ("auto", "slq", "exact"))
        if isinstance(self.preconditioner, str):
            option(self.preconditioner, "preconditioner (if not None or a basis)", ("auto",))
        else:
            instance(self.preconditioner, "preconditioner", Basis | None, '"auto", None or a basis')

    def is_exact(self, psi: Psi, lanczos_products: float) -> bool:
        """Whether to use a direct solver, if Lanczos would need about so many products."""
        if self.method != "auto":
            return self.method == "exact"
        return prefers_direct(psi, lanczos_products, self.lanczos.memory_limit)


class Forward(torch.nn.Module):
    """A, and what is computed from it once: the automatic choice of basis, and each AU.

    The choice is part of the `state_dict`, because F̂ depends on it.
    """

    basis_choice: Tensor

    def __init__(self, operator: Operator, axes: int, team: Team, memory_limit: float) -> None:
        super().__init__()
        self.operator, self.team, self.memory_limit = operator, team, memory_limit
        # The entries as they were given, so that a detour through float32 loses nothing.
        self._source = operator
        self._projections: dict[Basis | None, Projection] = {}
        self.register_buffer("basis_choice", torch.zeros(1 + axes, dtype=torch.long, device="cpu"))

    def forget_choice(self) -> None:
        """Choose again at the next use, and recompute AU if A may have changed."""
        self.basis_choice = torch.zeros_like(self.basis_choice)
        if self.operator.with_gradients().requires_grad:
            self._projections.clear()

    @property
    def chosen_basis(self) -> Basis | None:
        return decode_choice(self.basis_choice)

    def resolve(self, preconditioner: Preconditioner, prior: Prior, psi: Psi) -> Basis | None:
        """The basis that `preconditioner` stands for. "auto" is settled at its first use."""
        if not isinstance(preconditioner, str):
            return preconditioner
        if not self.basis_choice.any():
            basis = choose_basis(
                self.operator, psi, prior._domains, prior._kernel, self.memory_limit
            )
            self.basis_choice = encode_choice(basis, len(self.basis_choice) - 1).to(psi.device)
        return self.chosen_basis

    def solver(
        self, strategy: Strategy, prior: Prior, psi: Psi, *, exact: bool, probes: Tensor
    ) -> Solver:
        """A solver of `psi`. `probes` (m, N) serve the log-determinant, and N may be 0."""
        if exact:
            return direct_solver(psi, self.memory_limit)
        projection, core = self._surrogate(self.resolve(strategy.preconditioner, prior, psi), prior)
        return LanczosSolver(psi, projection, core, probes, strategy.lanczos)

    def surrogate_solver(self, basis: Basis, prior: Prior, noise: Tensor) -> Solver:
        """A solver of Ψ̂, for the diagonal `noise`, as in `Psi`."""
        return SurrogateSolver(*self._surrogate(basis, prior), noise)

    def _surrogate(self, basis: Basis | None, prior: Prior) -> tuple[Projection, Tensor]:
        projection = self._projections.pop(basis, None) or project_basis(
            basis, self.operator, prior._domains, self.team, self.memory_limit
        )
        self._projections[basis] = projection
        if len(self._projections) > _KEPT_PROJECTIONS:
            del self._projections[next(iter(self._projections))]
        if projection.rank == 0:
            return projection, self.operator.zeros(0, 0)
        return projection, prior._kernel(projection.nodes, projection.nodes)

    def _apply(self, fn: Callable[[Tensor], Any], recurse: bool = True) -> "Forward":
        target = fn(self.operator.zeros(0))
        if target.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"{target.dtype} is not supported. Use model.float() or model.double()."
            )
        if (target.dtype, target.device) != (self.operator.dtype, self.operator.device):
            self._source = self._source.to(target.device)
            self.operator = self._source.to(target.dtype)
            self._projections.clear()
        return super()._apply(fn, recurse)
