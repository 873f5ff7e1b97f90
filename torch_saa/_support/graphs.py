"""What an autograd graph reaches, and a word where we cut one."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def leaves_of(output: Tensor) -> tuple[Tensor, ...]:
    """The trainable tensors that `output` was computed from."""
    found, seen, pending = [], set(), [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            pending += [parent for parent, _ in node.next_functions]
    return tuple(found)


def warn_if_cut(value: Any, name: str, cure: str, own: Iterable[Tensor] = ()) -> None:
    """For a `value` that is about to be copied. A graph to its holder's `own` is no loss."""
    if not (isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()):
        return
    if {id(x) for x in leaves_of(value) or (value,)} - set(map(id, own)):
        warnings.warn(
            f"{name} is copied, so its graph is cut and no gradient will reach what computed it. "
            f"{cure}. If a copy is what you want, detach it.",
            stacklevel=4,
        )
