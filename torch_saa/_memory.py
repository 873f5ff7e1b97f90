"""Refusing work that cannot fit in memory, and cutting the rest into blocks."""

import math
import sys
from collections.abc import Iterator

if sys.platform != "win32":
    import resource

DEFAULT_MEMORY_LIMIT = 4 * 2**30
_BLOCK_ENTRIES = 2**22


def _address_space() -> float:
    if sys.platform == "win32":
        return math.inf
    soft, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if soft == resource.RLIM_INFINITY else soft


def require_memory(needed: float, limit: float, task: str, cure: str) -> None:
    """Raise `ValueError` if `task` needs more bytes than `limit`, or than the process may have."""
    if needed > limit:
        bound = f"the memory limit of {limit / 2**30:.3g} GiB"
        other_cure = "raise it with InverseModel(..., memory_limit=bytes)"
    elif needed > _address_space():
        bound = f"this process's memory limit of {_address_space() / 2**30:.3g} GiB"
        other_cure = "raise `ulimit -v`"
    else:
        return
    raise ValueError(
        f"{task} needs about {needed / 2**30:.3g} GiB, over {bound}. {cure}, or {other_cure}."
    )


def blocks(count: int, entries_each: int, budget: int = _BLOCK_ENTRIES) -> Iterator[slice]:
    """Cut `range(count)` into slices that hold about `budget` entries, and at least one item."""
    width = max(1, budget // max(1, entries_each))
    for start in range(0, count, width):
        yield slice(start, min(start + width, count))
