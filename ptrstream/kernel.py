"""The one way that numba kernels are compiled: cached on disk, and run without the GIL."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.options import DefaultOptions
from numpy.typing import NDArray

from ptrstream.kernel_loading import load_quickly

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^(?:from|import) ptrstream\.([\w.]+)", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile `function`. Division by zero gives inf or NaN, as in numpy."""
    return cast(_Function, _compile(function))


def summing_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered so that they use vector instructions."""
    return cast(_Function, _compile(function, summing=True))


def lean_kernel(function: _Function) -> _Function:
    """Like `kernel`, for one that makes no array. It spares the counting of references to arrays."""
    return cast(_Function, _compile(function, lean=True))


def inlined_kernel(function: _Function) -> _Function:
    """Like `lean_kernel`, for a step so small that a call from another kernel would cost as much."""
    return cast(_Function, _compile(function, lean=True, inlined=True))


def _compile(
    function: Callable[..., Any], *, summing: bool = False, lean: bool = False, inlined: bool = False
) -> Any:
    # An option that is left out would be taken from whichever caller is compiled first.
    options = {"fastmath": {"reassoc"} if summing else False, "forceinline": inlined}
    if hasattr(DefaultOptions, "_nrt"):
        options["_nrt"] = not lean
    compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
    # numba would notice a change only in the kernel's own file, and not in what it calls or in a constant.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = index._source_stamp, _digest_with_imports(Path(function.__code__.co_filename))
    load_quickly(compiled)
    return compiled


@functools.cache
def _digest_with_imports(path: Path) -> bytes:
    """Of a source file and of all in this package that it imports, however indirectly."""
    paths = [path]
    for found in paths:
        paths += [other for other in _read_source(found)[1] if other not in paths]
    return hashlib.sha256(b"".join(_read_source(found)[0] for found in paths)).digest()


@functools.cache
def _read_source(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """Its digest, and the files that it imports by their full names."""
    try:
        text = path.read_bytes()
    except OSError:
        return b"", ()
    modules = dict.fromkeys(module.decode().replace(".", "/") for module in _IMPORT.findall(text))
    return hashlib.sha256(text).digest(), tuple(_PACKAGE / f"{module}.py" for module in modules)


@kernel
def first_at_least(values: NDArray[np.float64], limit: float) -> int:
    """``np.searchsorted`` for kernels. One that calls numpy's searches or reductions loads scipy with it."""
    first, stop = 0, values.size
    while first < stop:
        half = (first + stop) // 2
        if values[half] < limit:
            first = half + 1
        else:
            stop = half
    return first
