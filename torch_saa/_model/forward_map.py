"""A as a model holds it: which rows are in use, on which device, and whether it has changed."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .._nonlinear.nonlinearity import Nonlinearity
from .._operators.checks import is_matrix_free, rounding_inside, zero_rows
from .._operators.counting import ProductCounter
from .._operators.matrices import Sparse
from .._operators.operator import Operator
from .._operators.structure import select_rows
from .._priors.field import Field
from .._support.cache import Cache, Fingerprint, same
from .._support.graphs import refuse_tangent
from .._support.precision import require_float64
from .._support.process_group import ProcessGroup
from .._support.random import gaussian, generator
from .._system.workspace import Workspace
from .data import observed_targets

# A matrix-free A counts as unchanged within this multiple of what two of its calls differ by. That
# allows for an iterative solver inside it.
_REPEATS = 10


class ForwardMap(torch.nn.Module):
    """It is a module, so that A moves with its model.

    Attributes:
        source: A as the user gave it, with every row, so that a detour to float32 loses nothing.
        observed: A mask, on the host, of the rows that are in use.
        masked: A mask of the rows that are left out because they and their data are zero.
        linearization: The nonlinear parts, if any. The name is part of the saved format.
        basis_choice: The code of a preconditioner from a loaded state; see `saved_preconditioner`.
        drop_missing: Whether data may have gaps.
        moves_modules: Whether the user's modules inside A follow `to`, `double` and `float`.
        cache: Keeps the model's results, each beside all that it came from.
    """

    basis_choice: Tensor

    def __init__(
        self,
        operator: Operator,
        group: ProcessGroup,
        memory_limit: float,
        nonlinearity: Nonlinearity | None,
        drop_missing: bool,
    ) -> None:
        super().__init__()
        self.source, self.linearization, self.cache = operator, nonlinearity, Cache()
        self.drop_missing, self.moves_modules = drop_missing, False
        self.masked = torch.zeros(operator.shape[0], dtype=torch.bool, device="cpu")
        self.observed = ~self.masked
        self.register_buffer("basis_choice", torch.zeros(1, dtype=torch.long, device="cpu"))
        rounding = group.broadcast(rounding_inside(operator))
        self._workspace = Workspace(operator, group, memory_limit, rounding)
        self._fingerprint: Fingerprint | None = None
        self._geometry: Any = None
        self._module_dtypes = _dtypes_inside(operator)

    @property
    def group(self) -> ProcessGroup:
        return self._workspace.group

    @property
    def counter(self) -> ProductCounter:
        """It is the same object in every workspace of the model."""
        return self._workspace.counter

    @property
    def anchor(self) -> Tensor:
        """An empty tensor with the model's dtype and device."""
        return self._workspace.operator.zeros(0)

    def workspace(self) -> Workspace:
        """That of A as it is now. One product shows whether a matrix-free A has changed."""
        operator = self._workspace.operator
        if not is_matrix_free(operator):
            return self._workspace
        if (dtypes := _dtypes_inside(operator)) != self._module_dtypes:
            self._module_dtypes, rounding = dtypes, rounding_inside(self.source)
            self._workspace = replace(self._workspace, rounding=self.group.broadcast(rounding))
        white = gaussian(generator(0), operator.shape[1], 1, self.anchor)
        with torch.enable_grad():
            product = operator.times(white)
        refuse_tangent(product)
        values, is_trainable = product.detach(), product.requires_grad
        if self._fingerprint != Fingerprint(values) or is_trainable != self._workspace.is_trainable:
            with torch.no_grad():
                slack = _REPEATS * operator.times(white).dist(values).item()
            self._fingerprint = Fingerprint(values, slack)
            self._workspace = replace(self._workspace, is_trainable=is_trainable)
        return self._workspace

    @torch.no_grad()
    def check_agreement(self, data: Tensor) -> None:
        """Refuse ranks that hold another A or other `data`, which has an entry for every row."""
        if self.group.shared:
            known = torch.atleast_2d(data).T.nan_to_num().to(self.source.device)
            sizes = [known.norm(), self.source.t_times(known).norm()]
            self.group.check_agreement(torch.stack(sizes))

    @torch.no_grad()
    def check_same(self, values: Tensor) -> None:
        """Refuse ranks that pass different `values` to one call."""
        if self.group.shared:
            # Weighting the entries by their positions also reveals another order or other signs.
            flat = values.double().flatten().nan_to_num()
            weights = torch.arange(len(flat), device=flat.device)
            self.group.check_agreement(
                torch.stack([flat.norm(), (weights + flat).norm(), (weights * flat).norm()])
            )

    def read(self, given: Any, name: str) -> Tensor:
        """Data for one call, (m,) or (B, m), on the rows in use and still differentiable.

        They have NaN in any further gaps, and in the rows that a new mask in A has made zero.
        """
        observed = self.observed.to(self.anchor.device)
        values = observed_targets(given, name, self.source, observed, self.masked, self.anchor)
        self.check_same(values)
        if not self.drop_missing and values.isnan().any():
            raise ValueError(
                f"{name} must be finite, but has NaN. Build the model with drop_missing=True."
            )
        if (
            self.linearization is None
            and (newly := _masked_rows(self._workspace.operator, values)).any()
        ):
            values = values.masked_fill(newly.to(values.device), torch.nan)
        return values

    def masked_rows(self, data: Tensor) -> Tensor:
        """A mask of the rows of the user's A that are zero, and whose `data` are exactly zero."""
        if self.linearization is not None and self.linearization.is_costly:
            return torch.zeros_like(self.masked)
        return _masked_rows(self.source, data)

    def keep_rows(self, observed: Tensor, masked: Tensor) -> None:
        """Use the rows of the user's A that the mask `observed` marks."""
        is_new = not torch.equal(observed, self.observed)
        self.observed, self.masked = observed, masked
        if is_new:
            self._rebuild(self.anchor)

    def follow(self, fields: list[Field]) -> None:
        """Give `basis_choice` the length of this geometry, and drop one that was for another."""
        geometry = tuple(field.domains for field in fields)
        if not same(self._geometry, geometry):
            self.basis_choice = self.basis_choice.new_zeros(1 + sum(x.axes for x in fields[:1]))
        self._geometry = geometry

    def _apply(self, fn: Callable[[Tensor], Any], recurse: bool = True) -> ForwardMap:
        require_float64(lambda: fn(self.anchor))
        target = fn(self.anchor)
        if target.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"{target.dtype} is not supported. Use model.float() or model.double()."
            )
        if self.moves_modules:
            for module in self._user_modules():
                _Holder(module).convert(fn)
        if (target.dtype, target.device) != (self.anchor.dtype, self.anchor.device):
            self._rebuild(target)
        return super()._apply(fn, recurse)

    def _user_modules(self) -> tuple[torch.nn.Module, ...]:
        function = getattr(getattr(self.linearization, "forward_model", None), "forward", None)
        owner = getattr(function, "__self__", function)
        return (owner,) if isinstance(owner, torch.nn.Module) else self.source.modules

    def _rebuild(self, like: Tensor) -> None:
        kept, mask = self.source, self.observed.numpy()
        if not mask.all():
            kept = select_rows(Sparse.selection(mask, len(mask)), kept)
        self._workspace = self._workspace.with_operator(kept.to(like))
        # Nothing in the cache could be used again, so its memory is freed.
        self.cache, self._fingerprint = Cache(), None


class _Holder(torch.nn.Module):
    """A temporary parent, through which torch converts a user's module.

    The module is not a child of the model, since its parameters would then be saved and fitted.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def convert(self, function: Callable[[Tensor], Any]) -> None:
        self._apply(function)


def _dtypes_inside(operator: Operator) -> set[torch.dtype]:
    return {x.dtype for own in operator.modules for x in chain(own.parameters(), own.buffers())}


def _masked_rows(operator: Operator, data: Tensor) -> Tensor:
    """A mask, on the host, of the rows where both `operator` and `data` are zero.

    It marks no row if that would leave no data.
    """
    sets = torch.atleast_2d(data.detach())
    masked = ((sets.nan_to_num() == 0).all(dim=0) & ~sets.isnan().all(dim=0)).cpu()
    if masked.any():
        masked &= zero_rows(operator)
    return masked if (sets.isfinite().any(dim=0).cpu() & ~masked).any() else masked & False
