"""The limits that the operating system sets on this process's memory."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

if sys.platform != "win32":
    import resource

_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    """A `total` in bytes, of which `used()` are taken now. An error gives its `name` and `cure`."""

    total: float
    used: Callable[[], float]
    name: str
    cure: str


class _Files(NamedTuple):
    """Where one version of Linux's control groups states a limit, its usage and its file cache."""

    limit: str
    usage: str
    cached: tuple[str, str]


# The key is the controller that /proc/self/cgroup lists, and also its folder. Version 2 has none.
_VERSIONS = {
    "": _Files("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _Files(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def system_limits() -> Iterator[Limit]:
    """Those of the process, of each container around it, and of the computer."""
    if sys.platform == "win32":
        return
    page = os.sysconf("SC_PAGE_SIZE")
    for kind, field, flag in ((resource.RLIMIT_AS, 0, "-v"), (resource.RLIMIT_DATA, 5, "-d")):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = partial(_mapped, field, page)
            yield Limit(soft, used, "this process's remaining memory", f"raise `ulimit {flag}`")
    physical = page * os.sysconf("SC_PHYS_PAGES")
    yield from (x for x in _containers(_PROCESS, _CONTROL_GROUPS) if x.total < physical)
    yield Limit(physical, lambda: 0, "this computer's memory", "use a larger computer")


def _mapped(field: int, page: int) -> int:
    with suppress(OSError):
        return page * int((_PROCESS / "statm").read_text().split()[field])
    return 0


@cache
def _containers(process: Path, control_groups: Path) -> list[Limit]:
    """A batch system nests its groups, and a limit on any of them holds for the process."""
    limits = []
    for folder, files in _groups(process, control_groups):
        # A group without a limit says "max", and a container may hide the groups around it.
        with suppress(OSError, ValueError):
            total, used = int((folder / files.limit).read_text()), partial(_usage, folder, files)
            limits.append(Limit(total, used, "this container's free memory", "give it more"))
    return limits


def _groups(process: Path, control_groups: Path) -> Iterator[tuple[Path, _Files]]:
    with suppress(OSError):
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for controller in _VERSIONS.keys() & controllers.split(","):
                for group in (own, *own.parents):
                    yield control_groups / controller / group, _VERSIONS[controller]


def _usage(folder: Path, files: _Files) -> int:
    """Without the cache of files, which the system gives up when memory is short."""
    with suppress(OSError):
        entries = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        cached = sum(int(entries.get(key, 0)) for key in files.cached)
        return int((folder / files.usage).read_text()) - cached
    return 0
