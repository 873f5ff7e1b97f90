"""Refusing work that cannot fit in memory, and cutting the rest into blocks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from .limits import system_limits

# The default limit suits a laptop with 8 GB.
DEFAULT_MEMORY_LIMIT = 4 * 2**30
# A block holds this many entries by default: 32 MB, which is small beside that limit.
_BLOCK_ENTRIES = 2**22
# Work on one entry of a block may take this many bytes: eight temporaries in float64.
_BYTES_EACH = 64
# The entries of a temporary array on a CPU, for each thread. In float64 they take 2 MB, about the
# size of a core's cache.
_CPU_BLOCK = 2**18
# The entries of a temporary array on a GPU, which needs large blocks to keep busy, and the limit
# for any block of columns. It is an untuned round number: 256 MB in float64.
LARGEST_BLOCK = 2**25
_limit = ContextVar("memory_limit", default=math.inf)


@contextmanager
def limited_to(limit: float) -> Iterator[None]:
    """Make a model's limit hold for work by its parts, which know nothing of it."""
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


def available_memory(device: torch.device, *, is_one_rank: bool = False) -> float:
    """The bytes that an automatic choice may count on.

    On a device that is what is free, so that a shared one gets a route which will not be refused.
    But for one rank of several it is the total, since all ranks must choose alike. On a CPU it is
    half of what the system allows, however much is in use, so that the choice repeats.
    """
    if (backend := _accelerator(device)) is not None:
        total = backend.get_device_properties(device).total_memory
        return min(_limit.get(), total if is_one_rank else _free_memory(device))
    return min([_limit.get(), *(limit.total / 2 for limit in system_limits())])


def _accelerator(device: torch.device) -> Any:
    backend = getattr(torch, device.type, None) if device.type != "cpu" else None
    return backend if hasattr(backend, "get_device_properties") else None


def _free_memory(device: torch.device) -> float:
    """The free bytes of an accelerator, with what torch holds unused; infinite if unknown."""
    if (backend := _accelerator(device)) is None:
        return math.inf
    if not hasattr(backend, "mem_get_info"):
        return backend.get_device_properties(device).total_memory
    unused = backend.memory_reserved(device) - backend.memory_allocated(device)
    return backend.mem_get_info(device)[0] + unused


def require_memory(
    needed: float, task: str, cure: str, device: torch.device, limit: float = math.inf
) -> None:
    """Raise `ValueError` if `task` needs more bytes than `limit`, or than `device` has."""
    own_cure = "raise it with InverseModel(..., memory_limit=bytes)"
    limits = [(min(limit, _limit.get()), "the memory limit", own_cure)]
    if device.type == "cpu":
        limits += [(x.total - x.used(), x.name, x.cure) for x in system_limits()]
    else:
        name = f"the memory of {device}, as far as it is free,"
        limits.append((_free_memory(device), name, 'use model.to("cpu")'))
    for available, name, other_cure in limits:
        if needed > available:
            raise ValueError(
                f"{task} needs about {needed / 2**30:.3g} GiB, over {name} of "
                f"{available / 2**30:.3g} GiB. {cure}, or {other_cure}."
            )


def blocks(count: int, entries_each: int, budget: int = _BLOCK_ENTRIES) -> Iterator[slice]:
    """Cut `range(count)` into slices that hold about `budget` entries, and at least one item."""
    budget = int(min(budget, _limit.get() / _BYTES_EACH))
    width = max(1, budget // max(1, entries_each))
    for start in range(0, count, width):
        yield slice(start, min(start + width, count))


def cache_blocks(count: int, entries_each: int, device: torch.device) -> Iterator[slice]:
    """Split `count` items into blocks whose temporary arrays suit `device`."""
    return blocks(count, entries_each, cache_entries(device))


def cache_entries(device: torch.device) -> int:
    """The number of entries in a temporary array that suits `device`."""
    return _CPU_BLOCK * torch.get_num_threads() if device.type == "cpu" else LARGEST_BLOCK
