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
            torch.nn.Module.load_state_dict(module, before)
