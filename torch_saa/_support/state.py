"""Undoing changes to a module."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def snapshot(module: torch.nn.Module) -> dict[str, torch.Tensor]:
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
            torch.nn.Module.load_state_dict(module, kept, strict=False)


@contextmanager
def frozen(parameters: list[torch.Tensor]) -> Iterator[None]:
    """Keep `parameters` from training for a while."""
    before = [x.requires_grad for x in parameters]
    try:
        for x in parameters:
            x.requires_grad_(False)
        yield
    finally:
        for x, was_free in zip(parameters, before, strict=True):
            x.requires_grad_(was_free)
