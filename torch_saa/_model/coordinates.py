"""A model's trainable parameters as one vector, in which a unit step is a moderate change."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor

from .._support.arrays import fetched, sent
from .hyperpriors import hyperparameters_of

# A parameter within this share of a bound of its constraint is reported as sitting on it.
_ON_BOUND = 0.01
# A fit stays this many ε inside a bound, since a transform reaches the bound only at infinity.
_INSET = 1e3
# A logarithm below this stands for zero: it is that of the least normal number of float32.
_LOG_TINY = -87.0
# The Hessian is dense, and each step factors it. With this many parameters that takes a second.
_MAX_PARAMETERS = 2000


class _Parameter:
    """One parameter. Its coordinates are log(value) if that is positive, and else value / unit."""

    def __init__(self, name: str, raw: Tensor, constraint: Interval | None) -> None:
        if raw.is_inference():
            raise ValueError(
                f"{name} was created under torch.inference_mode, so it cannot be trained. "
                "Create the kernel, the mean and the likelihood outside that mode."
            )
        if raw.is_complex():
            raise ValueError(
                f"{name} is complex, but fit moves real parameters. Register its two parts as a "
                "real one and use torch.view_as_complex, or train with a torch optimiser."
            )
        self.name, self.raw, self.constraint = name, raw, constraint
        ends = (
            (-math.inf, math.inf)
            if constraint is None
            else (constraint.lower_bound, constraint.upper_bound)
        )
        self.low, self.high = (torch.zeros_like(raw, requires_grad=False) + x for x in ends)
        self.is_logarithmic = bool((self.low >= 0).all())
        self.unit = torch.ones_like(self.low)

    def value(self) -> Tensor:
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    def coordinates(self, value: Tensor | None = None) -> Tensor:
        value = self.value() if value is None else value
        return (
            value.clamp_min(torch.finfo(value.dtype).tiny).log()
            if self.is_logarithmic
            else value / self.unit
        )

    def to_raw(self, coordinates: Tensor) -> Tensor:
        x = coordinates.view(self.raw.shape)
        values = x.exp() if self.is_logarithmic else x * self.unit
        return values if self.constraint is None else self.constraint.inverse_transform(values)

    def limits(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest coordinates."""
        inset = 0 if self.constraint is None or not self.constraint.enforced else _INSET
        width, eps = (self.high - self.low).nan_to_num(posinf=0), torch.finfo(self.raw.dtype).eps
        low = self.low + inset * eps * (
            self.low.nan_to_num(neginf=0).abs() + (self.low < 0) * width
        )
        high = self.high - inset * eps * (self.high.nan_to_num(posinf=0).abs() + width)
        return self.coordinates(low), self.coordinates(high)

    def is_on_bound(self) -> bool:
        value, low, high = self.value(), self.low, self.high
        near = [(value - x).abs() < _ON_BOUND * x.abs().minimum(high - low) for x in (low, high)]
        return bool((near[0] & low.isfinite() | near[1] & high.isfinite()).any())


class Coordinates:
    """The vector x of the trainable parameters of `models`, but for those of a linear mean.

    Such parameters are included if they are listed in `also`.

    Attributes:
        is_logarithmic: A mask of the coordinates that are logarithms of their values.
        is_variance: A mask of those in whose values Ψ is linear.
        is_length: A mask of those that are length scales.
        is_scale: A mask of those that are either.
        is_of_noise: A mask of those that belong to the noise alone.
    """

    def __init__(self, *models: Module, also: Sequence[Tensor] = ()) -> None:
        taken = {id(x) for model in models for t in model.prior.trends() for x in t.parameters}
        taken -= set(map(id, also))
        self._blocks = []
        for model in models:
            for name, raw in model.named_parameters():
                if raw.requires_grad and id(raw) not in taken:
                    self._blocks.append(_Parameter(name, raw, _constraint(model, name)))
                    taken.add(id(raw))
        self._sizes = [block.raw.numel() for block in self._blocks]
        if len(self) > _MAX_PARAMETERS:
            raise ValueError(
                f"fit handles up to {_MAX_PARAMETERS} parameters, but the model has "
                f"{len(self)}. Freeze some, or train with torch.optim.Adam."
            )
        self.names = np.repeat([block.name for block in self._blocks], self._sizes)
        self.is_logarithmic = np.repeat([x.is_logarithmic for x in self._blocks], self._sizes) > 0
        self.is_of_noise = self._owned_by([x.likelihood for x in models])
        self.is_of_noise &= ~self._owned_by([x.prior for x in models])
        self.is_variance = self._with_role(models, ("noise", "variance", "scale"))
        self.is_length = self._with_role(models, ("length",))
        self.is_scale = self.is_variance | self.is_length

    def __len__(self) -> int:
        return sum(self._sizes)

    @torch.no_grad()
    def get(self) -> np.ndarray:
        return _flatten([block.coordinates() for block in self._blocks])

    @torch.no_grad()
    def values(self) -> np.ndarray:
        """The parameters, through their constraints."""
        return _flatten([block.value() for block in self._blocks])

    @property
    def units(self) -> np.ndarray:
        """See `rescale`."""
        return _flatten([block.unit for block in self._blocks])

    def of(self, model: Module) -> tuple[Coordinates, np.ndarray]:
        """The coordinates of one model, in the same units; and their indices among these."""
        theirs = {id(x) for x in model.parameters()}
        blocks, place = [x for x in self._blocks if id(x.raw) in theirs], self._owned_by([model])
        part = copy.copy(self)
        arrays = {name: x[place] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        vars(part).update(arrays, _blocks=blocks, _sizes=[x.raw.numel() for x in blocks])
        return part, np.flatnonzero(place)

    def values_at(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.is_logarithmic, np.exp(x) * (x > _LOG_TINY), x * self.units)

    @torch.no_grad()
    def set(self, x: np.ndarray) -> None:
        for block, part in zip(self._blocks, torch.from_numpy(x).split(self._sizes), strict=True):
            block.raw.copy_(block.to_raw(sent(part, block.raw.device)))

    @contextmanager
    def visiting(self, x: np.ndarray) -> Iterator[None]:
        """Be at `x` for a while, unseen by autograd, so that graphs from before stay valid."""
        before = [block.raw.data for block in self._blocks]
        try:
            with torch.no_grad():
                for block, part in zip(
                    self._blocks, torch.from_numpy(x).split(self._sizes), strict=True
                ):
                    block.raw.data = block.to_raw(sent(part, block.raw.device)).to(block.raw)
            yield
        finally:
            for block, data in zip(self._blocks, before, strict=True):
                block.raw.data = data

    def gradient(self, output: Tensor) -> np.ndarray:
        """∂ output / ∂x for a scalar `output`. Keeps the graph, and leaves `.grad` alone."""
        if not (output.requires_grad and self._blocks):
            return np.zeros(len(self))
        raws = [block.raw for block in self._blocks]
        by_raw = torch.autograd.grad(output, raws, retain_graph=True, materialize_grads=True)
        derivatives = torch.autograd.grad([x.coordinates().sum() for x in self._blocks], raws)
        ratios = [
            a / b.masked_fill(b == 0, torch.inf) for a, b in zip(by_raw, derivatives, strict=True)
        ]
        return _flatten(ratios)

    @torch.no_grad()
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest x that the constraints allow."""
        pairs = [block.limits() for block in self._blocks]
        return _flatten([low for low, _ in pairs]), _flatten([high for _, high in pairs])

    def rescale(self, units: np.ndarray) -> None:
        """Make these the lengths of a unit step, for the coordinates that are no logarithms."""
        for block, part in zip(
            self._blocks, torch.from_numpy(units).split(self._sizes), strict=True
        ):
            block.unit = part.view(block.raw.shape).to(block.raw)

    @torch.no_grad()
    def on_bounds(self) -> list[str]:
        """The names of the parameters that sit on a bound of their constraint."""
        return [block.name for block in self._blocks if block.is_on_bound()]

    def _owned_by(self, modules: list[Module]) -> np.ndarray:
        theirs = {id(x) for module in modules for x in module.parameters()}
        owned = [id(x.raw) in theirs for x in self._blocks]
        return np.repeat(owned, self._sizes) > 0

    @torch.enable_grad()
    def _with_role(self, models: tuple[Module, ...], roles: tuple[str, ...]) -> np.ndarray:
        """A mask of the parameters that are a term or a factor of a value with such a role."""
        found = np.zeros(len(self), dtype=bool)
        values = self.values()
        for record in (x for model in models for x in hyperparameters_of(model)):
            if record.role in roles:
                total = record.value.sum()
                derivatives = self.gradient(total)
                found |= np.isclose(derivatives, values, 1e-3, 0) | np.isclose(
                    derivatives, total.item(), 1e-3, 0
                )
        return found & self.is_logarithmic


def _constraint(model: Module, name: str) -> Interval | None:
    path, _, leaf = name.rpartition(".")
    constraint = getattr(model.get_submodule(path), f"{leaf}_constraint", None)
    return constraint if isinstance(constraint, Interval) else None


def _flatten(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(x.ravel() for x in fetched(tensors))])
