"""Find instrument files of every kind, and open each with its reader."""

import os
from collections.abc import Callable, Iterable, Iterator
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.readers import SUFFIXES, format_of
from ptrstream.formats.spectrum_file import SpectrumFile, as_input_error
from ptrstream.model import InputError

_SYSTEM_FOLDERS = {"$RECYCLE.BIN", "$Recycle.Bin", "System Volume Information", "lost+found"}


def open_file(path: str | os.PathLike[str], *, timezone: tzinfo | None = None) -> SpectrumFile:
    """Open a TofDaq, IoniTOF, Thermo RAW or mzML file, without a lock.

    `timezone` is for files that state none.
    """
    return format_of(Path(path)).open(Path(path), timezone)


def list_files(folder: str, on_error: Callable[[str, OSError], None]) -> Iterator[str]:
    """Yield the instrument files in and below `folder`, in no order.

    `on_error` is called for each subfolder that cannot be listed. For `folder` itself, OSError is raised.
    """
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
                    elif entry.name.lower().endswith(SUFFIXES):
                        yield entry.path
        except OSError as error:
            if current is folder:
                raise
            if not isinstance(error, FileNotFoundError):
                on_error(current, error)


def _is_new_target(link: str, seen: set[str]) -> bool:
    """Check that a link leads neither into nor above a listed folder, which would give files twice."""
    target = Path(link).resolve()
    if any(target.is_relative_to(known) or Path(known).is_relative_to(target) for known in seen):
        return False
    seen.add(str(target))
    return True


def find_files(paths: Iterable[Path], *, timezone: tzinfo | None = None) -> list[Path]:
    """Return the given files and those in the given folders, each once, in the order of acquisition.

    Files whose time cannot be read come last, so that opening them reports why.
    """
    found: dict[Path, Path] = {}
    unlisted: dict[str, OSError] = {}
    for path in map(Path, paths):
        with as_input_error(path):
            if not path.exists():
                raise InputError("no such file or folder")
            names = list_files(str(path), unlisted.__setitem__) if path.is_dir() else [str(path)]
            for file in map(Path, names):
                found.setdefault(file.resolve(), file)
        for folder, error in unlisted.items():
            raise InputError(f"{folder}: cannot be listed: {error.strerror or error}")
    if len(found) == 1:
        return list(found.values())

    def order(path: Path) -> tuple[int, str]:
        try:
            return format_of(path).read_start_ns(path, timezone), str(path)
        except InputError:
            return 2**63, str(path)

    return sorted(found.values(), key=order)
