"""Positive parameters without a preferred unit."""

import math
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from torch import Tensor

from .inputs import positive_vector


class ScaledSoftplus(Positive):
    """value = scale × softplus(raw), so that a step in raw is a relative change of the value."""

    scale: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        with torch.device("cpu"):
            super().__init__()
            self.register_buffer("scale", torch.ones(shape, dtype=torch.float64))

    def transform(self, tensor: Tensor) -> Tensor:
        return self.scale * super().transform(tensor)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return super().inverse_transform(transformed_tensor / self.scale)


def register_positive(module: Module, name: str, shape: tuple[int, ...]) -> None:
    """Give `module` the parameter `name`, under a `ScaledSoftplus`."""
    raw = torch.zeros(shape, dtype=torch.float64, device="cpu")
    module.register_parameter(name, torch.nn.Parameter(raw))
    module.register_constraint(name, ScaledSoftplus(shape))


def set_positive(module: Module, name: str, value: Any, label: str) -> None:
    """Make `value` the new start of the raw parameter `name`. `label` names it in errors."""
    raw, constraint = getattr(module, name), getattr(module, f"{name}_constraint")
    vector = positive_vector(value, label)
    if len(vector) not in (1, raw.numel()):
        counts = "one number" if raw.numel() == 1 else f"one number or {raw.numel()}"
        raise ValueError(f"{label} must be {counts}, but got {len(vector)}.")
    target = vector.expand(raw.numel()).reshape(raw.shape).to(raw)
    if isinstance(constraint, ScaledSoftplus):
        constraint.scale = target / math.log(2)
        start = torch.zeros_like(raw)
    else:
        start = constraint.inverse_transform(target)
        if not start.isfinite().all():
            raise ValueError(
                f"{label} must lie inside its constraint, {constraint}, but got {vector.tolist()}. "
                "Register a wider constraint."
            )
    with torch.no_grad():
        raw.copy_(start)


def mark_unstarted(raw: Tensor) -> None:
    """Mark a raw parameter of zeros as holding no value of the user's yet.

    The mark is the sign of the zeros. So any way of setting or loading a value removes it.
    """
    raw.detach().fill_(-0.0)


def is_unstarted(raw: Tensor) -> bool:
    """Whether `raw` still has the mark of `mark_unstarted`."""
    return bool(((raw == 0) & raw.signbit()).all())


def needs_start(raw: Tensor, everything: bool) -> bool:
    """Whether to give `raw` a start from the data. A frozen parameter never gets one."""
    return raw.requires_grad and (everything or is_unstarted(raw))
