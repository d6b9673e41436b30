"""How much memory and how many cores this process may use.

On Linux a container or a batch scheduler limits a process through control groups (cgroups). They
form a tree, and the limit of each group is shared by everything below it.
"""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

from ._errors import TooLargeError

_ALWAYS_FITS = 1 << 26
_USUAL_MOUNT = Path("/sys/fs/cgroup")

# By cgroup version: the files of the limit and of the usage, and the entries of memory.stat that
# count what the kernel would reclaim before it killed a process.
_MEMORY_FILES = {
    1: (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
    2: ("memory.max", "memory.current", ("inactive_file", "active_file", "slab_reclaimable")),
}
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def available_cores() -> int:
    """The cores that this process may run on, or its CPU quota rounded up if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return _cores_within_quota(cores, int(time.monotonic()))


def available_memory() -> int:
    """In bytes: what the system could give now, or what a cgroup has left if that is less."""
    kilobytes = _table(Path("/proc/meminfo"))
    if "MemAvailable:" in kilobytes:
        available = 1024 * (kilobytes["MemAvailable:"] + kilobytes.get("SwapFree:", 0))
    else:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for version, group in _cgroups("memory"):
        limit_file, usage_file, reclaimable = _MEMORY_FILES[version]
        if limit := _numbers(group / limit_file):
            stat = _table(group / "memory.stat")
            held = sum(_numbers(group / usage_file)) - sum(stat.get(key, 0) for key in reclaimable)
            # Version 1 also reports the limits of groups above the part that is mounted.
            least = min(limit[0], stat.get("hierarchical_memory_limit", limit[0]))
            available = min(available, least - max(held, 0))
    return max(available, 0)


def require_memory(size: int, what: str, advice: str) -> None:
    """Linux grants more than it has and kills the process later, so refuse before asking."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available; {advice}"
        )


@functools.lru_cache(maxsize=1)
def _cores_within_quota(cores: int, second: int) -> int:
    """Reading the quota costs more than filtering a short log, so an answer serves for a second."""
    for version, group in _cgroups("cpu"):
        match [number for name in _QUOTA_FILES[version] for number in _numbers(group / name)]:
            case [quota, period] if quota and period:
                cores = min(cores, math.ceil(quota / period))
    return cores


def _cgroups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of this process's group for a controller, and of each one above it."""
    paths = {1: "/", 2: "/"}
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        match line.split(":", 2):
            case [_, "", path]:
                paths[2] = path
            case [_, controllers, path] if controller in controllers.split(","):
                paths[1] = path
    for version, root, mount in _mounts(controller):
        # A container may mount only its own branch of the tree, which starts at `root`.
        own = Path(paths[version])
        below = own.relative_to(root) if own.is_relative_to(root) else Path()
        yield from ((version, mount / group) for group in (below, *below.parents))


def _mounts(controller: str) -> list[tuple[int, str, Path]]:
    """The version, root and mount point of each tree of groups that may hold a controller."""
    found = []
    for line in _text(Path("/proc/self/mountinfo")).splitlines():
        match line.split():
            case [_, _, _, root, mount, *_, "-", "cgroup2", _, _]:
                found.append((2, root, Path(mount)))
            case [_, _, _, root, mount, *_, "-", "cgroup", _, options]:
                found += [(1, root, Path(mount))] if controller in options.split(",") else []
    return found or [(2, "/", _USUAL_MOUNT), (1, "/", _USUAL_MOUNT / controller)]


def _text(path: Path) -> str:
    """Empty if the file cannot be read, which is how a system says that it has no such limit."""
    with contextlib.suppress(OSError), open(path, errors="surrogateescape") as file:
        return file.read()
    return ""


def _numbers(path: Path) -> list[int]:
    """A file's counts. The words for no limit, "max" and "-1", are left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
