"""The one way in which a result is kept: beside the versions of all that it came from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

# Two products of one matrix with one vector may differ by this many ε, as they do on a GPU, where
# the order of a sum varies. It is a round margin.
_ROUNDINGS = 16


class Cache:
    """One result for each of the last `capacity` names. A copy or a pickle of it is empty."""

    def __init__(self, capacity: int = 16) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, tuple[Any, Any]] = {}

    def get[T](self, name: Hashable, sources: Any, compute: Callable[[], T]) -> T:
        """`compute()`, or its last result if that came from the same `sources`.

        Tensors are compared by value, since a write through `.data` leaves no other trace. Any
        other source must never change.
        """
        if (found := self.find(name, sources)) is None:
            self.put(name, sources, found := compute())
        return found

    def find(self, name: Hashable, sources: Any) -> Any:
        """The result from those `sources`, or None. One from others is freed."""
        entry = self._entries.pop(name, None)
        if entry is None or not same(entry[0], sources):
            return None
        self._entries[name] = entry
        return entry[1]

    def put(self, name: Hashable, sources: Any, result: Any) -> None:
        self._entries[name] = copied(sources), result
        if len(self._entries) > self._capacity:
            del self._entries[next(iter(self._entries))]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity,)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What an operator makes of a fixed vector. Two are equal if they differ by rounding alone.

    It shows changes that no parameter or buffer does, such as those of `eval()` or in a closure.
    `slack` is any further distance between `values` that is to be allowed.
    """

    values: Tensor
    slack: float = 0.0

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Fingerprint) and _are_alike(self.values, other.values)):
            return False
        rounding = _ROUNDINGS * torch.finfo(self.values.dtype).eps * self.values.norm()
        return self.values.is_meta or bool(self.values.dist(other.values) <= rounding + self.slack)


@singledispatch
def contents(source: Any) -> Any:
    """What decides whether two objects of one type are the same source."""
    return source


def same(old: Any, new: Any) -> bool:
    """Whether two sources, or nested tuples of them, would give the same result."""
    if old is new:
        return True
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        if not _are_alike(old, new):
            return False
        return old.is_meta or bool(((old == new) | (old != old) & (new != new)).all())
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(same, old, new, strict=True))
    if type(old) is not type(new):
        return False
    inside = contents(old)
    return bool(old == new) if inside is old else same(inside, contents(new))


def version_of(module: torch.nn.Module) -> tuple[Any, ...]:
    """A source that changes with any part, tensor or plain setting of `module`."""
    found: list[Any] = []
    for part in module.modules():
        own = (*part.parameters(recurse=False), *part.buffers(recurse=False))
        settings = (x for name, x in vars(part).items() if name != "training")
        found.append(part)
        found += [(x, x.requires_grad) for x in own]
        found += [x for x in settings if isinstance(x, int | float | str | Tensor)]
    return tuple(found)


def _are_alike(old: Tensor, new: Tensor) -> bool:
    return (old.dtype, old.device, old.shape) == (new.dtype, new.device, new.shape)


def copied(source: Any) -> Any:
    """`source` with copies of its tensors, so that later changes to them can be seen."""
    if isinstance(source, tuple):
        return tuple(map(copied, source))
    return source.detach().clone() if isinstance(source, Tensor) else source
