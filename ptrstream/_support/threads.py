"""The threads that work beside the one that runs the engine."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

MIN_THREADED_BYTES = 200_000
"""Work on a smaller spectrum costs less than handing it over."""


@functools.cache
def worker_threads() -> ThreadPoolExecutor:
    """Return the one shared pool. With more threads than cores, the engine's thread would be interrupted."""
    return ThreadPoolExecutor(min(max((os.cpu_count() or 2) - 1, 1), 3), thread_name_prefix="worker")


if hasattr(os, "register_at_fork"):
    # A forked child has the pool, but none of its threads.
    os.register_at_fork(after_in_child=worker_threads.cache_clear)
