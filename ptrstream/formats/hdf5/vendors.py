"""Telling the vendors' layouts apart. A new layout is one module and one line here."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path
from typing import Protocol

import h5py

from ptrstream.formats.hdf5 import ionitof, tofdaq
from ptrstream.formats.hdf5.access import open_unlocked, reading
from ptrstream.formats.hdf5.layout import Clock, Layout, NoSpectra, first_timed
from ptrstream.formats.spectrum_file import run_name
from ptrstream.model import InputError


class _Vendor(Protocol):
    def clock(self, file: h5py.File, timezone: tzinfo | None) -> Clock: ...

    def describe(self, file: h5py.File, run: str, timezone: tzinfo | None) -> Layout: ...


_VENDORS: tuple[tuple[_Vendor, tuple[str, ...]], ...] = (
    (ionitof, ("SPECdata",)),
    (tofdaq, ("FullSpectra", "TimingData", "PeakData")),
    (ionitof, ("TRACEdata",)),
)


def describe(file: h5py.File, path: Path, timezone: tzinfo | None) -> Layout:
    with _naming(path):
        return _vendor(file).describe(file, run_name(path), timezone)


def start_ns(file: h5py.File, path: Path, timezone: tzinfo | None) -> int:
    """The time of the first spectrum, by which files are put in order and told apart."""
    with _naming(path):
        for _, time_ns in first_timed(file, _vendor(file).clock(file, timezone)):
            return time_ns
        raise NoSpectra("no full spectra were recorded in this file yet")


def ends_at(path: Path, timezone: tzinfo | None, row: int) -> bool:
    """Whether no spectrum follows the first `row`."""
    with open_unlocked(path) as file, _naming(path):
        return _vendor(file).clock(file, timezone).extent(file, row)[0] == row


def _vendor(file: h5py.File) -> _Vendor:
    for vendor, groups in _VENDORS:
        if any(group in file for group in groups):
            return vendor
    raise InputError("neither a TofDaq nor an IoniTOF file (it has no FullSpectra and no SPECdata)")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    with reading(path):
        try:
            yield
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None
