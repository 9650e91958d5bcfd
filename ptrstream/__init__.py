"""Live PTR-TOF spectra in, mixing ratios out.

The names in ``__all__`` are the public API. Everything else is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Config",
    "Engine",
    "Event",
    "Flag",
    "InputError",
    "Origin",
    "Result",
    "Spectrum",
    "StoreReader",
    "load_config",
    "open_file",
    "read_peak_list",
]

# Loaded on first use: numba, h5py and pydantic take most of a second, and few callers need all three.
_MODULES = {
    "Config": "config",
    "Engine": "engine",
    "Event": "model",
    "Flag": "model",
    "InputError": "model",
    "Origin": "model",
    "Result": "model",
    "Spectrum": "model",
    "StoreReader": "store.reader",
    "load_config": "config",
    "open_file": "formats.files",
    "read_peak_list": "formats.peak_lists.read",
}

if TYPE_CHECKING:
    from ptrstream.config import Config, load_config
    from ptrstream.engine import Engine
    from ptrstream.formats.files import open_file
    from ptrstream.formats.peak_lists.read import read_peak_list
    from ptrstream.model import Event, Flag, InputError, Origin, Result, Spectrum
    from ptrstream.store.reader import StoreReader
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
