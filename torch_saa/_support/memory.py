"""Refusing work that cannot fit in memory, and cutting the rest into blocks."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

if sys.platform != "win32":
    import resource

DEFAULT_MEMORY_LIMIT = 4 * 2**30
_BLOCK_ENTRIES = 2**22


def _system_limits() -> Iterator[tuple[float, str, str]]:
    """The bytes that the system could give, each with its name and its cure."""
    if sys.platform == "win32":
        return
    page, usage = os.sysconf("SC_PAGE_SIZE"), Path("/proc/self/statm")
    soft, _ = resource.getrlimit(resource.RLIMIT_AS)
    if soft != resource.RLIM_INFINITY:
        used = page * int(usage.read_text().split()[0]) if usage.exists() else 0
        yield soft - used, "this process's remaining memory limit", "raise `ulimit -v`"
    yield page * os.sysconf("SC_PHYS_PAGES"), "this computer's memory", "use a larger computer"


def device_memory(device: torch.device) -> float:
    """The bytes that an accelerator has in all; infinite for the host, or if it does not say."""
    backend = getattr(torch, device.type, None) if device.type != "cpu" else None
    return (
        backend.get_device_properties(device).total_memory
        if backend is not None and hasattr(backend, "get_device_properties")
        else math.inf
    )


def require_memory(
    needed: float, task: str, cure: str, device: torch.device, limit: float = math.inf
) -> None:
    """Raise `ValueError` if `task` needs more bytes than `limit`, or than `device` has."""
    own = limit, "the memory limit", "raise it with InverseModel(..., memory_limit=bytes)"
    of_device = [(device_memory(device), f"the memory of {device}", 'use model.to("cpu")')]
    for available, name, other_cure in (
        own,
        *(_system_limits() if device.type == "cpu" else of_device),
    ):
        if needed > available:
            raise ValueError(
                f"{task} needs about {needed / 2**30:.3g} GiB, over {name} of "
                f"{available / 2**30:.3g} GiB. {cure}, or {other_cure}."
            )


def blocks(count: int, entries_each: int, budget: int = _BLOCK_ENTRIES) -> Iterator[slice]:
    """Cut `range(count)` into slices that hold about `budget` entries, and at least one item."""
    width = max(1, budget // max(1, entries_each))
    for start in range(0, count, width):
        yield slice(start, min(start + width, count))


def contiguous(matrix: torch.Tensor) -> torch.Tensor:
    """`matrix` in row-major order: itself, or a copy."""
    # As a batch of one, because torch transposes a plain matrix on a single thread.
    return matrix[None].contiguous()[0]
