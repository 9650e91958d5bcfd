"""Load a cached kernel without what only numba's compiler needs, which would nearly double our start-up."""

import functools
import pickle
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.runtime import rtsys

# All of this leans on numba's internals, so any other version takes the ordinary way.
_TRIED_WITH = ("0.68.",)


def load_quickly(compiled: Any) -> None:
    """A kernel that is not cached still gets the whole compiler."""
    if numba.__version__.startswith(_TRIED_WITH) and not numba.config.DISABLE_JIT:
        cache = compiled._cache
        cache.load_overload = functools.partial(_load, cache)
        cache._cache_file._load_data = functools.partial(_read, cache._cache_file)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    # numba would first import all of its compiler, and scipy. Compiled code needs only the memory runtime.
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        if stored := cache._cache_file.load(cache._index_key(signature, context.codegen())):
            (name, kind, (machine_code, bitcode)), described, *rest = stored
            # The bitcode serves only to name the entry point, and to compile a kernel that calls this one.
            context.codegen()._engine._defined_symbols.add(described.llvm_cpython_wrapper_name)
            library = name, kind, (machine_code, _no_bitcode())
            loaded = cache._impl.rebuild(context, (library, described, *rest))
            loaded.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
            return loaded
    return None


@functools.cache
def _no_bitcode() -> bytes:
    return bytes(llvm.parse_assembly("").as_bitcode())


def _read(cache_file: Any, name: str) -> Any:
    with Path(cache_file._data_path(name)).open("rb") as file:
        return _Unpickler(file).load()


class _Unpickler(pickle.Unpickler):
    """Each of numba's own functions in a kernel names its module, whose globals compiled code never reads."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_rebuild_env":
            return found
        return lambda home, *rest: found(home if home in sys.modules else __name__, *rest)
