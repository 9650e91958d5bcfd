"""How commands that run to an end use memory: a little more of it, for speed."""

import atexit
import contextlib
import ctypes
import gc
import sys
import threading
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, with their values in bytes.
_MALLOC_OPTIONS = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}
_FIRST_BLOCKS = (20 * 2**20,) * 3


@contextlib.contextmanager
def batch_memory() -> Iterator[None]:
    # Most objects live to the end or are freed at once: looking for garbage among them only costs time.
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    try:
        yield
    finally:
        # This makes all objects old. As young ones they would be searched at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def _keep_freed_memory() -> None:
    """Left to itself, glibc gives the pages of a spectrum back, and maps fresh ones for the next."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _MALLOC_OPTIONS.items():
            mallopt(option, size)
        threading.Thread(target=_touch, args=([np.empty(size, np.uint8) for size in _FIRST_BLOCKS],)).start()


def _touch(blocks: list[NDArray[np.uint8]]) -> None:
    """The first use of a page is dear. The start leaves a core idle, which can pay for it."""
    while blocks:
        blocks.pop(0).fill(0)
