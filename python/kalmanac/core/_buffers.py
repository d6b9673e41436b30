"""Memory for large results.

The system clears every fresh page, which for a stored batch takes longer than the filter does. The
C library reuses freed blocks only up to 32 MB, so a few larger ones are kept for the next call.
They are marked as free, so the system takes them back whenever it needs the memory.
"""

import contextlib
import math
import mmap
import weakref

import numpy as np

from ._arrays import Floats

_LEAST_ALIGNED_BYTES = 1 << 11  # below this, aligning an array takes longer than it saves
_LEAST_BYTES = 1 << 24
_MOST_SPARE_BYTES = 1 << 29

_spare: dict[int, mmap.mmap] = {}  # by size; its operations are atomic, so it needs no lock


def _advise(block: mmap.mmap, name: str) -> bool:
    with contextlib.suppress(OSError, AttributeError):
        block.madvise(getattr(mmap, name))
        return True
    return False


def _keep(block: mmap.mmap) -> None:
    if len(block) > _MOST_SPARE_BYTES or not _advise(block, "MADV_FREE"):
        return
    if len(block) + sum(_spare.copy()) > _MOST_SPARE_BYTES:
        _spare.clear()
    _spare[len(block)] = block


def empty(shape: tuple[int, ...]) -> Floats:
    """An uninitialised array that starts on a cache line, so that no SIMD store straddles two."""
    size = 8 * math.prod(shape)
    if size < _LEAST_ALIGNED_BYTES:
        return np.empty(shape)
    if size < _LEAST_BYTES:
        padded = np.empty(size // 8 + 7)
        return padded[-padded.ctypes.data % 64 // 8 :][: size // 8].reshape(shape)
    block = _spare.pop(size, None)
    if block is None:
        try:
            block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError(f"the system refused {size / 1e9:,.1f} GB for a result") from error
        _advise(block, "MADV_HUGEPAGE")
    owner = np.frombuffer(block)  # every view of the result keeps this alive
    weakref.finalize(owner, _keep, block).atexit = False
    return owner.reshape(shape)
