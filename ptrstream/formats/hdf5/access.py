"""Open an HDF5 file without disturbing its writer, and read its small tables and attributes."""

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

# For a damaged file, h5py may raise any of these.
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
    """Turn any error of the HDF5 library into an InputError of one line that names the file."""
    try:
        yield
    except LIBRARY_ERRORS as error:
        raise InputError(f"{path}: {place + ': ' if place else ''}{_cause(error)}") from None


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.errno:
        # On Windows, a writer's lock stops even a reader that asks for no lock, with this error number.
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


class DatasetCachingFile(h5py.File):  # type: ignore[misc]
    """An HDF5 file that keeps its datasets open, since opening one costs more than reading a row.

    It is for a growing file, which is opened anew for every few spectra.
    """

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
def open_unlocked(path: Path, *, cache_datasets: bool = False) -> Iterator[h5py.File]:
    """Open a file read-only and without a lock, because a lock can stop the acquisition."""
    kind = DatasetCachingFile if cache_datasets else h5py.File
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
    """Return None if the library would lock the file after all. A Python file object avoids that."""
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
    """Limit the cache, which would keep a long file's chunk index at many times its size on disk."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)


def dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """Return a dataset, or None if it is absent. Unlike `Group.get`, this raises for an unreadable one."""
    found = group[name] if name in group else None
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        return None
    if found.chunks and math.prod(found.chunks) * found.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(f"{name}: its chunks are over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
    return found


def table(group: h5py.Group, name: str, max_bytes: int = MAX_TABLE_BYTES) -> NDArray[Any] | None:
    """Read the whole of a small dataset, or return None if it is absent."""
    found = dataset(group, name)
    if found is None:
        return None
    if math.prod(found.shape) * found.dtype.itemsize > max_bytes:
        raise InputError(f"{name}: larger than the limit of {max_bytes >> 20} MiB")
    return np.asarray(found[()])


def numbers(group: h5py.Group, name: str, ndim: int, max_bytes: int = MAX_TABLE_BYTES) -> Floats | None:
    """Read a numeric table with `ndim` dimensions, or return None if there is no such table."""
    values = table(group, name, max_bytes)
    if values is None or values.ndim != ndim or values.dtype.kind not in "fiu":
        return None
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def attribute(file: h5py.File, group: str, name: str) -> Any:
    """Return an attribute as a Python scalar, also if it is stored as an array. Return None if absent."""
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
    """Return a positive attribute, or None. Zero, tiny and huge values mean that it was never set."""
    value = number(attribute(file, group, name))
    return value if 1e-30 < value < 1e30 else None


def number(value: object) -> float:
    """Convert a value to a float, or to NaN. LabVIEW may write a number as text with a decimal comma."""
    try:
        if isinstance(value, int | float | np.integer | np.floating):
            return float(value)
        return float(text(value).replace(",", "."))
    except ValueError:
        return math.nan


def text(value: object) -> str:
    """Decode a stored text. Vendors write Latin-1, but a copy may be in UTF-8."""
    if isinstance(value, str):
        value = value.encode("utf-8", "surrogateescape")
    if not isinstance(value, bytes):
        return ""
    raw = value.partition(b"\0")[0]
    try:
        return raw.decode("utf-8").strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()
