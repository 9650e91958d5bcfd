"""Decorators that compile a function with numba. A compiled function is called a kernel.

Kernels are cached on disk, and run without the GIL. With ``NUMBA_DISABLE_JIT=1`` in the environment they
run as plain Python, slowly, so that a debugger can step through them.

A kernel is compiled again when its file changes, or any file that it imports, however indirectly. Only
imports at the top of a file that start with ``ptrstream.`` are followed.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import NDArray

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^(?:from|import) ptrstream\.([\w.]+)", re.MULTILINE)


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function`. Division by zero gives inf or NaN, as in numpy."""
    return cast(Function, _compile(function))


def summing_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they use vector instructions."""
    return cast(Function, _compile(function, summing=True))


def inlined_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `kernel`, for a function so small that calling it from a kernel would cost as much as its work."""
    return cast(Function, _compile(function, inlined=True))


def _compile(function: Callable[..., Any], *, summing: bool = False, inlined: bool = False) -> Any:
    if numba.config.DISABLE_JIT:
        # Compiled code does not warn of a NaN or an overflow, and the kernels count on that.
        return function if inlined else np.errstate(all="ignore")(function)
    # numba notices a change only in the kernel's own file, not in a function or a constant that it imports.
    # It names the cached file after the kernel, so a digest of all those files in the name covers them too.
    function.__qualname__ += f"_{_digest_with_imports(Path(function.__code__.co_filename))}"
    # Every option is stated. One that is left out would be taken from whichever caller is compiled first.
    fastmath = {"reassoc"} if summing else False
    return numba.njit(
        function, cache=True, nogil=True, error_model="numpy", fastmath=fastmath, forceinline=inlined
    )


@functools.cache
def _digest_with_imports(path: Path) -> str:
    """Return a short digest of a source file and of all files of this package that it depends on."""
    paths = [path]
    for found in paths:
        paths += [other for other in _read_source(found)[1] if other not in paths]
    return hashlib.sha256(b"".join(_read_source(found)[0] for found in paths)).hexdigest()[:12]


@functools.cache
def _read_source(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """Return the digest of a source file, and the files of this package that it imports."""
    try:
        text = path.read_bytes()
    except OSError:
        return b"", ()
    imported: list[Path] = []
    for module in _IMPORT.findall(text):
        target = _PACKAGE.joinpath(*module.decode().split("."))
        imported += sorted(target.glob("*.py")) if target.is_dir() else [target.with_suffix(".py")]
    return hashlib.sha256(text).digest(), tuple(dict.fromkeys(imported))


@kernel
def first_at_least(values: NDArray[np.float64], limit: float) -> int:
    """Return the index of the first of the rising `values` that is at least `limit`.

    This is ``np.searchsorted`` for one value. It compiles much faster than numba's version.
    """
    first, stop = 0, values.size
    while first < stop:
        half = (first + stop) // 2
        if values[half] < limit:
            first = half + 1
        else:
            stop = half
    return first
