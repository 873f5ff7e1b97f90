"""The one way in which a result is kept: beside the versions of all that it came from."""

from collections.abc import Callable, Hashable
from functools import singledispatch
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# A fit moves between a few preconditioners, and each has a few entries.
_MOST_ENTRIES = 16


class Cache:
    """One result for each name. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, Any]] = {}

    def get(self, name: Hashable, sources: Any, compute: Callable[[], T]) -> T:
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
        self._entries[name] = _copied(sources), result
        if len(self._entries) > _MOST_ENTRIES:
            del self._entries[next(iter(self._entries))]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


@singledispatch
def contents(source: Any) -> Any:
    """What decides whether two objects of one type are the same source."""
    return source


def same(old: Any, new: Any) -> bool:
    """Whether two sources, or nested tuples of them, would give the same result."""
    if old is new:
        return True
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        alike = (old.dtype, old.device, old.shape) == (new.dtype, new.device, new.shape)
        return alike and (old.is_meta or bool(((old == new) | (old != old) & (new != new)).all()))
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(same, old, new))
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


def _copied(source: Any) -> Any:
    if isinstance(source, tuple):
        return tuple(map(_copied, source))
    return source.detach().clone() if isinstance(source, Tensor) else source
