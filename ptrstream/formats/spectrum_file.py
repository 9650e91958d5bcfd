"""The base class of every reader of instrument files, and the helpers that readers share."""

import abc
import contextlib
import itertools
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple, Self

from ptrstream.model import InputError, Setup, Spectrum


class DamagedSpectrum(NamedTuple):
    """This takes the place of a spectrum that cannot be read."""

    seq: int
    error: InputError


class SpectrumFile(abc.ABC):
    """An open file of spectra.

    A reader is a subclass. It sets `start_ns` in its `__init__`, and it defines `__len__` and
    `read_spectrum`. See docs/developing/adding-a-reader.md.
    """

    start_ns: int
    """When the file begins, in ns since 1970 (UTC). Files are put in order, and recognised, by this."""
    layout: str = ""
    """A short name for the format, such as ``tofdaq`` or ``mzml``."""
    layout_title: str = "not stated"
    """The format's name as it is shown to the user."""
    setup: Setup = Setup()
    """The setup of the first readable spectrum."""
    channel_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What the user should know about this file, such as a value that had to be assumed."""

    def __init__(self, path: Path, timezone: tzinfo | None) -> None:
        """Open `path`. `timezone` is that of the instrument's clock, for a file that states none."""
        self.path = path
        self.run = run_name(path)

    @abc.abstractmethod
    def __len__(self) -> int:
        """Return the number of spectra."""

    @abc.abstractmethod
    def read_spectrum(self, seq: int) -> Spectrum:
        """Return spectrum number `seq`, counted from 0. If it is damaged, raise any exception."""

    def close(self) -> None:  # noqa: B027
        """Close the file. A reader that keeps nothing open need not define this."""

    @classmethod
    def read_start_ns(cls, path: Path, timezone: tzinfo | None) -> int:
        """Return a file's `start_ns`. A reader that is slow to open a file can define a faster way."""
        with cls(path, timezone) as file:
            return file.start_ns

    def read(self, seq: int) -> Spectrum | DamagedSpectrum:
        """Return spectrum number `seq`, or the reason why it cannot be read."""
        try:
            with as_input_error(self.path, f"spectrum {seq}: "):
                return self.read_spectrum(seq)
        except InputError as error:
            return DamagedSpectrum(seq, error)

    def salvage(self, start: int = 0) -> Iterator[Spectrum | DamagedSpectrum]:
        """Yield the spectra from number `start` on, with a `DamagedSpectrum` for each damaged one."""
        return map(self.read, range(max(start, 0), len(self)))

    def spectra(self, start: int = 0) -> Iterator[Spectrum]:
        """Yield the spectra from number `start` on. A damaged one raises InputError when it is reached."""
        return map(raise_if_damaged, self.salvage(start))

    def __iter__(self) -> Iterator[Spectrum]:
        return self.spectra()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def raise_if_damaged(item: Spectrum | DamagedSpectrum) -> Spectrum:
    """Return a spectrum as it is, or raise the error of a damaged one."""
    if isinstance(item, DamagedSpectrum):
        raise item.error
    return item


def run_name(path: Path) -> str:
    """Return a file's name without its suffix, as valid Unicode, so that it can be stored and sent."""
    return path.stem.encode("utf-8", "replace").decode()


def row_ranges(rows: Sequence[int], most: int = 10) -> str:
    """Write rising row numbers as in "2, 7-9", with at most `most` ranges."""
    spans = [[row for _, row in run] for _, run in itertools.groupby(enumerate(rows), lambda p: p[1] - p[0])]
    named = [f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans[:most]]
    return ", ".join(named) + (" and more" if spans[most:] else "")


@contextlib.contextmanager
def as_input_error(path: Path, place: str = "") -> Iterator[None]:
    """Turn any error of a reader into an InputError of one line, which begins with `path` and `place`."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {place}{error}") from None
    except ImportError as error:
        raise InputError(f"{path}: reading it needs {error.name or error}, which is not installed") from None
    except BaseException as error:
        # A library may raise anything for a damaged file. A panic in Rust is not even an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: {place}cannot be read: {error.strerror}") from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: {place}damaged, incomplete or of another format ({cause})") from None
