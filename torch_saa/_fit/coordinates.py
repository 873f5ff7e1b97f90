"""A model's trainable parameters as one vector, in which a unit step is a moderate change."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import GreaterThan, Interval
from torch import Tensor

# Within this share of a bound, a parameter counts as sitting on it.
_ON_BOUND = 0.01
# e^±69 is 1e±30: any further, and an unbounded direction would overflow.
_WIDEST_RANGE = 69.0
# GPyTorch's names for variances. Only the speed of a fit depends on this list.
_SCALES = ("raw_noise", "raw_outputscale", "raw_variance")


class _Block:
    """One parameter. Above a lower bound its coordinate is log(value − bound); otherwise raw."""

    def __init__(self, name: str, raw: Tensor, constraint: Interval | None) -> None:
        self.name, self.raw, self.constraint = name, raw, constraint
        self.is_logarithmic = isinstance(constraint, GreaterThan)

    def coordinates(self) -> Tensor:
        if self.constraint is None or not self.is_logarithmic:
            return self.raw.clone()
        excess = self.constraint.transform(self.raw) - self.constraint.lower_bound
        return excess.clamp_min(torch.finfo(excess.dtype).tiny).log()

    def to_raw(self, coordinates: Tensor) -> Tensor:
        values = coordinates.view(self.raw.shape)
        if self.constraint is not None and self.is_logarithmic:
            values = self.constraint.inverse_transform(values.exp() + self.constraint.lower_bound)
        return values

    def is_on_bound(self) -> bool:
        if self.constraint is None:
            return False
        value = self.constraint.transform(self.raw)
        low, high = self.constraint.lower_bound, self.constraint.upper_bound
        near = [(value - x).abs() < _ON_BOUND * x.abs().minimum(high - low) for x in (low, high)]
        return bool((near[0] & low.isfinite() | near[1] & high.isfinite()).any())


class Coordinates:
    """The vector x of every trainable parameter of `model`, except those in `skipped`."""

    def __init__(self, model: Module, skipped: list[Tensor]) -> None:
        self._blocks = [
            _Block(name, raw, _constraint(model, name))
            for name, raw in model.named_parameters()
            if raw.requires_grad and not any(raw is other for other in skipped)
        ]
        self._sizes = [block.raw.numel() for block in self._blocks]
        self.names = np.repeat([block.name for block in self._blocks], self._sizes)
        self.is_logarithmic = np.repeat([x.is_logarithmic for x in self._blocks], self._sizes) > 0
        # Ψ is linear in the exponentials of these.
        self.is_scale = self.is_logarithmic & np.array(
            [x.endswith(_SCALES) for x in self.names], dtype=bool
        )

    def __len__(self) -> int:
        return sum(self._sizes)

    @torch.no_grad()
    def get(self) -> np.ndarray:
        return _flatten([block.coordinates() for block in self._blocks])

    @torch.no_grad()
    def set(self, x: np.ndarray) -> None:
        for block, part in zip(self._blocks, torch.from_numpy(x).split(self._sizes), strict=True):
            block.raw.copy_(block.to_raw(part.to(block.raw.device)))

    @contextmanager
    def visiting(self, x: np.ndarray) -> Iterator[None]:
        """Be at `x` for a while, unseen by autograd, so that graphs from before stay valid."""
        before = [block.raw.data for block in self._blocks]
        try:
            with torch.no_grad():
                for block, part in zip(
                    self._blocks, torch.from_numpy(x).split(self._sizes), strict=True
                ):
                    block.raw.data = block.to_raw(part.to(block.raw.device)).to(block.raw)
            yield
        finally:
            for block, data in zip(self._blocks, before, strict=True):
                block.raw.data = data

    def owned_by(self, module: Module) -> np.ndarray:
        """A mask of the coordinates whose parameter is in `module`."""
        owned = [any(x.raw is raw for raw in module.parameters()) for x in self._blocks]
        return np.repeat(owned, self._sizes) > 0

    def gradient(self, output: Tensor) -> np.ndarray:
        """∂ output / ∂x for a scalar `output`. Keeps the graph, and leaves `.grad` alone."""
        if not (output.requires_grad and self._blocks):
            return np.zeros(len(self))
        raws = [block.raw for block in self._blocks]
        by_raw = torch.autograd.grad(output, raws, retain_graph=True, materialize_grads=True)
        slopes = torch.autograd.grad([x.coordinates().sum() for x in self._blocks], raws)
        ratios = [a / b.masked_fill(b == 0, torch.inf) for a, b in zip(by_raw, slopes, strict=True)]
        return _flatten(ratios)

    def box(self, *centres: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Limits on x that reach `width` beyond each of `centres`, where x is a logarithm."""
        margin = np.where(self.is_logarithmic, min(width, _WIDEST_RANGE), np.inf)
        return np.min(centres, axis=0) - margin, np.max(centres, axis=0) + margin

    @torch.no_grad()
    def on_bounds(self) -> list[str]:
        """The names of the parameters that sit on a bound of their constraint."""
        return [block.name for block in self._blocks if block.is_on_bound()]


def _constraint(model: Module, name: str) -> Interval | None:
    path, _, leaf = name.rpartition(".")
    constraint = getattr(model.get_submodule(path), f"{leaf}_constraint", None)
    return constraint if isinstance(constraint, Interval) and constraint.enforced else None


def _flatten(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate(
        [np.zeros(0), *(x.detach().cpu().double().numpy().ravel() for x in tensors)]
    )
