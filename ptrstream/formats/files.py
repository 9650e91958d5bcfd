"""Find instrument files of every kind, and open each with its reader."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.hdf5.access import reading
from ptrstream.formats.hdf5.file import SpectrumFile
from ptrstream.formats.hdf5.vendors import peek_start_ns
from ptrstream.formats.orbitrap.scans import SUFFIXES, ScanFile, holds_scans, scans_start_ns
from ptrstream.formats.orbitrap.scans import DamagedSpectrum as DamagedSpectrum
from ptrstream.model import InputError

_SUFFIXES = (".h5", ".hdf5", ".hdf", *SUFFIXES)
_SYSTEM_FOLDERS = {"$RECYCLE.BIN", "$Recycle.Bin", "System Volume Information", "lost+found"}


def open_file(path: str | os.PathLike[str], *, timezone: tzinfo | None = None) -> SpectrumFile | ScanFile:
    """Open a TofDaq, IoniTOF, Thermo RAW or mzML file, without a lock.

    `timezone` is for files that state none.
    """
    return (ScanFile if holds_scans(Path(path)) else SpectrumFile)(Path(path), timezone)


def file_start_ns(path: Path, timezone: tzinfo | None) -> int:
    """What files are ordered by."""
    return scans_start_ns(path, timezone) if holds_scans(path) else peek_start_ns(path, timezone)


def list_files(folder: str, unreadable: Callable[[str, OSError], None]) -> Iterator[str]:
    """The instrument files in and below `folder`, in no order. Raises OSError only for `folder` itself."""
    folders, linked = [folder], {os.path.realpath(folder)}
    while folders:
        current = folders.pop()
        try:
            with os.scandir(current) as entries:
                for entry in entries:
                    # Copying tools, macOS and recycle bins leave hidden files with the same suffix.
                    if entry.name.startswith(".") or entry.name in _SYSTEM_FOLDERS:
                        continue
                    if entry.is_dir():
                        if not entry.is_symlink() or _is_new_target(entry.path, linked):
                            folders.append(entry.path)
                    elif entry.name.lower().endswith(_SUFFIXES):
                        yield entry.path
        except OSError as error:
            if current is folder:
                raise
            if not isinstance(error, FileNotFoundError):
                unreadable(current, error)


def _is_new_target(link: str, seen: set[str]) -> bool:
    """A link into or above a folder that is listed anyway would give its files twice."""
    target = Path(link).resolve()
    if any(target.is_relative_to(known) or Path(known).is_relative_to(target) for known in seen):
        return False
    seen.add(str(target))
    return True


def _refuse(folder: str, error: OSError) -> None:
    raise InputError(f"{folder}: cannot be listed: {error.strerror or error}")


def find_files(paths: Iterable[Path], *, timezone: tzinfo | None = None) -> list[Path]:
    """The given files and those in the given folders, each once, in the order of acquisition.

    Files whose time cannot be read come last, so that opening them reports why.
    """
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        with reading(path):
            if not path.exists():
                raise InputError(f"{path}: no such file or folder")
            files = [Path(name) for name in list_files(str(path), _refuse)] if path.is_dir() else [path]
            for file in files:
                found.setdefault(file.resolve(), file)
    if len(found) == 1:
        return list(found.values())

    def order(path: Path) -> tuple[int, str]:
        try:
            return file_start_ns(path, timezone), str(path)
        except InputError:
            return 2**63, str(path)

    return sorted(found.values(), key=order)
