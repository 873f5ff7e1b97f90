"""What a module holds besides its parameters, and undoing changes to it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .cache import same


class Constants(torch.nn.Module):
    """A module with constant tensors that move with it, but are no buffers.

    `DistributedDataParallel` would overwrite buffers with those of the first rank.
    """

    def _hold(self, **tensors: Tensor | None) -> None:
        vars(self).update(tensors, _originals=vars(self).get("_originals", {}) | tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        for name, original in vars(self).get("_originals", {}).items():
            if (held := getattr(self, name)) is None:
                continue
            moved = fn(held)
            # From the original, so that float32 and back leaves nothing rounded.
            if moved.dtype != held.dtype and original is not None and same(original.to(held), held):
                moved = original.to(moved)
            vars(self)[name] = moved
        return self


def snapshot(module: torch.nn.Module) -> dict[str, Tensor]:
    """A `state_dict` that later changes to `module` do not reach."""
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


@contextmanager
def restored(module: torch.nn.Module, *, on_success: bool = True) -> Iterator[None]:
    """Put the `state_dict` back after an error and, if `on_success`, in any case."""
    before = snapshot(module)
    restore = True
    try:
        yield
        restore = on_success
    finally:
        if restore:
            now = module.state_dict()
            kept = {name: x for name, x in before.items() if x.shape == now[name].shape}
            with warnings.catch_warnings(action="ignore"):
                torch.nn.Module.load_state_dict(module, kept, strict=False)


@contextmanager
def frozen(parameters: list[Tensor]) -> Iterator[None]:
    """Keep `parameters` from training for a while."""
    before = [x.requires_grad for x in parameters]
    try:
        for x in parameters:
            x.requires_grad_(False)
        yield
    finally:
        for x, was_free in zip(parameters, before, strict=True):
            x.requires_grad_(was_free)


def is_restated(kind: type, statement: str, derived: str) -> bool:
    """Whether the class `kind` overrides the method `statement` more recently than `derived`."""
    first, second = (
        next(i for i, base in enumerate(kind.__mro__) if name in vars(base))
        for name in (statement, derived)
    )
    return first < second
