"""Find out which vendor's layout an HDF5 file has. A new layout takes one module and one line here."""

import contextlib
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path
from typing import Protocol

import h5py

from ptrstream.formats.hdf5 import ionitof, tofdaq
from ptrstream.formats.hdf5.access import open_unlocked, reading
from ptrstream.formats.hdf5.layout import FileLayout, NoSpectra, SpectrumTimes, first_times
from ptrstream.formats.spectrum_file import run_name
from ptrstream.model import InputError


class _VendorModule(Protocol):
    def read_times(self, file: h5py.File, timezone: tzinfo | None) -> SpectrumTimes: ...

    def describe(self, file: h5py.File, run: str, timezone: tzinfo | None) -> FileLayout: ...


_VENDORS: tuple[tuple[_VendorModule, tuple[str, ...]], ...] = (
    (ionitof, ("SPECdata",)),
    (tofdaq, ("FullSpectra", "TimingData", "PeakData")),
    (ionitof, ("TRACEdata",)),
)
"""Each module, with the groups that identify its layout. The first match wins."""


def describe(file: h5py.File, path: Path, timezone: tzinfo | None) -> FileLayout:
    """Read everything that holds for the whole file."""
    with _errors_with_path(path):
        return _vendor(file).describe(file, run_name(path), timezone)


def start_ns(file: h5py.File, path: Path, timezone: tzinfo | None) -> int:
    """Return the time of the first spectrum. Files are put in order, and recognised, by it."""
    with _errors_with_path(path):
        for _, time_ns in first_times(file, _vendor(file).read_times(file, timezone)):
            return time_ns
        raise NoSpectra("no full spectra were recorded in this file yet")


def ends_at(path: Path, timezone: tzinfo | None, row: int) -> bool:
    """Return whether the file has no spectrum at or after `row`."""
    with open_unlocked(path) as file, _errors_with_path(path):
        return _vendor(file).read_times(file, timezone).extent(file, row)[0] == row


def _vendor(file: h5py.File) -> _VendorModule:
    for vendor, groups in _VENDORS:
        if any(group in file for group in groups):
            return vendor
    raise InputError("neither a TofDaq nor an IoniTOF file (it has no FullSpectra and no SPECdata)")


@contextlib.contextmanager
def _errors_with_path(path: Path) -> Iterator[None]:
    with reading(path):
        try:
            yield
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None
