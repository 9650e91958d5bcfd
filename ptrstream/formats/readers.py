"""The registry of readers. To add a reader, see docs/developing/adding-a-reader.md."""

import pkgutil
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from ptrstream.formats.spectrum_file import SpectrumFile, as_input_error
from ptrstream.model import InputError


class FileFormat(NamedTuple):
    """One entry of the registry: a kind of instrument file, and the class that reads it."""

    suffixes: tuple[str, ...]
    """How the names of such files end, in lower case."""
    reader: str
    """A subclass of `SpectrumFile`, as ``module:Class``. It is imported only when such a file is read."""
    sparse: bool = False
    """Whether the spectra have an m/z for each point, like an Orbitrap's. If not, they are TOF spectra."""
    growing: bool = False
    """Whether a file is read while the instrument still writes it. The folder source can do that for HDF5
    only. It reads any other file once, when the file is complete."""

    def open(self, path: Path, timezone: tzinfo | None) -> SpectrumFile:
        """Open a file that holds at least one spectrum, or raise InputError."""
        with as_input_error(path):
            file = self._reader_class()(path, timezone)
            if not len(file):
                file.close()
                raise InputError("no full spectra were recorded in this file")
        return file

    def read_start_ns(self, path: Path, timezone: tzinfo | None) -> int:
        """Return when a file begins, in ns since 1970, or raise InputError."""
        with as_input_error(path):
            return self._reader_class().read_start_ns(path, timezone)

    def _reader_class(self) -> type[SpectrumFile]:
        reader: type[SpectrumFile] = pkgutil.resolve_name(self.reader)
        return reader


READERS = (
    FileFormat((".h5", ".hdf5", ".hdf"), "ptrstream.formats.hdf5.file:Hdf5File", growing=True),
    FileFormat((".raw",), "ptrstream.formats.orbitrap.thermo_raw:RawFile", sparse=True),
    FileFormat((".mzml",), "ptrstream.formats.orbitrap.mzml:MzmlFile", sparse=True),
)

SUFFIXES = tuple(suffix for entry in READERS for suffix in entry.suffixes)
"""The suffixes of all instrument files."""


def format_of(path: str | Path) -> FileFormat:
    """Return the registry's entry for a file. A file with an unknown suffix is tried as HDF5."""
    name = str(path).lower()
    for entry in READERS:
        if name.endswith(entry.suffixes):
            return entry
    return format_of(".h5")
