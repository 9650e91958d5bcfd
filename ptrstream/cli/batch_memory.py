"""How commands that run to an end use memory: a little more of it, for speed."""

import atexit
import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def batch_memory() -> Iterator[None]:
    # Most objects live to the end or are freed at once: looking for garbage among them only costs time.
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    # Once glibc has freed a block this large, it reuses smaller ones and does not map fresh pages for each.
    bytes(30 * 2**20)
    try:
        yield
    finally:
        # This makes all objects old. As young ones they would be searched at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*thresholds)
