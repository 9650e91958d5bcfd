"""Opening an HDF5 file without disturbing its writer, and reading its small items leniently."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ptrstream.model import Floats, InputError

MAX_TABLE_BYTES = 64 * 2**20
MAX_CHUNK_BYTES = 256 * 2**20

# h5py maps the library's errors onto all of these, depending on where a damaged file trips it.
LIBRARY_ERRORS = (
    OSError,
    RuntimeError,
    KeyError,
    ValueError,
    TypeError,
    IndexError,
    ArithmeticError,
    AttributeError,
    MemoryError,
)

_METADATA_CACHE_BYTES = 2**20


@contextlib.contextmanager
def reading(path: Path, place: str = "") -> Iterator[None]:
    """Turn whatever the library raises into one line that names the file."""
    try:
        yield
    except LIBRARY_ERRORS as error:
        raise InputError(f"{path}: {place + ': ' if place else ''}{_cause(error)}") from None


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.errno:
        # There a writer's lock binds even a reader that asks for none, and gives the same error number.
        may_be_held = error.errno == errno.EACCES and sys.platform == "win32"
        return f"cannot be read: {os.strerror(error.errno)}{', or its writer has locked it' * may_be_held}"
    if re.search(r"can't open directory|required filter .*is not registered", text):
        return (
            "compressed with a filter that is not installed; set HDF5_PLUGIN_PATH to the folder of its plugin"
        )
    if "file signature not found" in text:
        return "not an HDF5 file"
    if "truncated file" in text:
        return "the file is truncated: it is shorter than its header says"
    return f"damaged, or still being written: {text[:200] or type(error).__name__}"


class Glance(h5py.File):  # type: ignore[misc]
    """A file that is open for a moment. It keeps its datasets: opening one costs more than a row."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.opened: dict[str, h5py.Dataset] = {}
        super().__init__(*arguments, **options)

    def __contains__(self, name: str) -> bool:
        return name in self.opened or bool(super().__contains__(name))

    def __getitem__(self, name: str) -> Any:
        if name in self.opened:
            return self.opened[name]
        found = super().__getitem__(name)
        if isinstance(found, h5py.Dataset):
            self.opened[name] = found
        return found


@contextlib.contextmanager
def open_unlocked(path: Path, *, glance: bool = False) -> Iterator[h5py.File]:
    """Read-only and with no lock, since a lock can stop the acquisition."""
    kind = Glance if glance else h5py.File
    with contextlib.ExitStack() as stack:
        with reading(path):
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: not a file")
            file = _open_by_name(path, kind)
            if file is None:
                file = kind(stack.enter_context(path.open("rb", buffering=0)), "r", rdcc_nbytes=2**20)
            stack.callback(_close, file)
            _cap_metadata_cache(file)
        yield file


def _open_by_name(path: Path, kind: type[h5py.File]) -> h5py.File | None:
    """None where the library would lock after all. It cannot lock a Python file object."""
    if os.environ.get("HDF5_USE_FILE_LOCKING", "FALSE").upper() not in ("FALSE", "0"):
        return None
    try:
        return kind(path, "r", locking=False, rdcc_nbytes=2**20)
    except OSError as error:
        if "locking" in str(error) or "already open" in str(error):  # by this process, with a lock
            return None
        raise


def _close(file: h5py.File) -> None:
    with contextlib.suppress(*LIBRARY_ERRORS):
        file.close()


def _cap_metadata_cache(file: h5py.File) -> None:
    """Left alone, the cache keeps the chunk index of a long file, at many times its size on disk."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)


def dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """None if absent. One that is there but unreadable raises, which `Group.get` would hide."""
    found = group[name] if name in group else None  # noqa: SIM401
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        return None
    if found.chunks and math.prod(found.chunks) * found.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(f"{name}: its chunks are over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
    return found


def table(group: h5py.Group, name: str, max_bytes: int = MAX_TABLE_BYTES) -> NDArray[Any] | None:
    """The whole of a small dataset."""
    found = dataset(group, name)
    if found is None:
        return None
    if math.prod(found.shape) * found.dtype.itemsize > max_bytes:
        raise InputError(f"{name}: larger than the limit of {max_bytes >> 20} MiB")
    return np.asarray(found[()])


def numbers(group: h5py.Group, name: str, ndim: int, max_bytes: int = MAX_TABLE_BYTES) -> Floats | None:
    """A numeric table, or None if it is absent or of another kind."""
    values = table(group, name, max_bytes)
    if values is None or values.ndim != ndim or values.dtype.kind not in "fiu":
        return None
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def attribute(file: h5py.File, group: str, name: str) -> Any:
    """The value as a Python scalar, whether stored as one or as a 1-element array; else None."""
    if group not in file:
        return None
    attributes = file[group].attrs
    if name not in attributes:
        return None
    value = attributes[name]
    if isinstance(value, np.ndarray | np.generic):
        return value.item(0) if value.size else None
    return None if isinstance(value, h5py.Empty) else value


def positive(file: h5py.File, group: str, name: str) -> float | None:
    """A numeric attribute. Zero, tiny and huge values are unset or uninitialised memory."""
    value = number(attribute(file, group, name))
    return value if 1e-30 < value < 1e30 else None


def number(value: object) -> float:
    """NaN for what is no number. LabVIEW writes numbers as text in the PC's locale."""
    try:
        if isinstance(value, int | float | np.integer | np.floating):
            return float(value)
        return float(text(value).replace(",", "."))
    except ValueError:
        return math.nan


def text(value: object) -> str:
    """Vendors write Latin-1 and copies may be UTF-8, which real Latin-1 text never passes for."""
    if isinstance(value, str):
        value = value.encode("utf-8", "surrogateescape")
    if not isinstance(value, bytes):
        return ""
    raw = value.partition(b"\0")[0]
    try:
        return raw.decode("utf-8").strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()
