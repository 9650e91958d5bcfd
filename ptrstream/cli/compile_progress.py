"""Reports progress while numba compiles the kernels, which it does only if they are not in its cache."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

_REPORT_EVERY_S = 5.0


@contextlib.contextmanager
def compile_progress(
    write: Callable[[str], object], clock: Callable[[], float] = time.monotonic
) -> Iterator[None]:
    """Call `write` with a line when compiling begins, and with another after every few seconds of it.

    Each line begins with "Compiling". If nothing is compiled, nothing is written.
    """
    progress = _CompileCounter(write, clock)
    with on_compile(progress.started, progress.ended):
        yield


@contextlib.contextmanager
def on_compile(started: Callable[[], None], ended: Callable[[str], None] = lambda _: None) -> Iterator[None]:
    """Call `started` and `ended` around each function that numba compiles.

    `ended` gets the name of the function's module. The calls nest, because a kernel compiles the functions
    that it calls. Only one thread compiles at a time.
    """
    # Imported here, so that --help and errors in the config need not wait for numba.
    from numba.core import event

    class CompileListener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            started()

        def on_end(self, compiled: Any) -> None:
            ended(compiled.data["dispatcher"].py_func.__module__ or "")

    with event.install_listener("numba:compile", CompileListener()):
        yield


class _CompileCounter:
    """Counts the compiled kernels and the time spent on them, without the time between two of them."""

    def __init__(self, write: Callable[[str], object], clock: Callable[[], float]) -> None:
        self._write = write
        self._clock = clock
        self._announced = False
        self._depth = 0
        self._kernels = 0
        self._spent_s = self._reported_s = self._counted_until_s = 0.0

    def started(self) -> None:
        if not self._announced:
            self._announced = True
            self._write("Compiling the numerical kernels. This can take minutes, and only on the first run.")
        if self._depth == 0:
            self._counted_until_s = self._clock()
        self._depth += 1

    def ended(self, module: str) -> None:
        now_s = self._clock()
        self._depth -= 1
        self._spent_s += now_s - self._counted_until_s
        self._counted_until_s = now_s
        if module.startswith("numba."):  # One of numba's own versions of a numpy function.
            return
        self._kernels += 1
        if self._spent_s - self._reported_s >= _REPORT_EVERY_S:
            self._reported_s = self._spent_s
            where = module.removeprefix("ptrstream.")
            self._write(f"Compiling: kernel {self._kernels} is done after {self._spent_s:.0f} s ({where})")
