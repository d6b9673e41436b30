"""How much memory and how many cores this process may use."""

import contextlib
import os
from pathlib import Path

from ._errors import TooLargeError

_ALWAYS_FITS = 1 << 26


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """In bytes: what the system could give now, or a container's limit if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError, KeyError):
        rows = (line.split() for line in Path("/proc/meminfo").read_text().splitlines())
        kilobytes = {row[0]: int(row[1]) for row in rows}
        limits = [1024 * (kilobytes["MemAvailable:"] + kilobytes["SwapFree:"])]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(size: int, what: str, advice: str) -> None:
    """Linux grants more than it has and kills the process later, so refuse before asking."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available; {advice}"
        )
