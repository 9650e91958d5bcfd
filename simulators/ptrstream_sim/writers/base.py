"""What the writers of both layouts share: the file, its growing datasets and its flushes."""

import abc
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import deflate
import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ptrstream.model import ConfigError, Floats, InputError, Samples, Spectrum

GZIP_LEVEL = 4


class Writer(abc.ABC):
    """Appends spectra to a new file that others can read meanwhile, as they can the vendor's."""

    def __init__(
        self, path: Path, first: Spectrum, *, growing: bool = True, axis_varies: bool = False
    ) -> None:
        """Create an empty file for spectra like `first`."""
        if reason := self.refusal(first):
            raise ConfigError(f"{first.run}: {reason}")
        self._axis_varies = axis_varies
        self.path = path
        self.count = 0
        self._first = first
        self._last_ns = first.time_ns - 1
        self._growing = growing
        # The earliest format is superblock 0, which has no SWMR. A lock would shut readers out.
        self._file = h5py.File(path, "x", libver="earliest", locking=False)
        try:
            self._lay_out()
            self._flush()
        except BaseException:
            self._file.close()
            path.unlink()
            raise

    @staticmethod
    @abc.abstractmethod
    def refusal(spectrum: Spectrum) -> str | None:
        """Return why this layout cannot store `spectrum` correctly, or None if it can."""

    @staticmethod
    @abc.abstractmethod
    def losses(spectrum: Spectrum) -> list[str]:
        """Return the parts of `spectrum` for which this layout has no place."""

    def misfit(self, spectrum: Spectrum) -> str | None:
        """Return why `spectrum` needs a new file, or None if this one can hold it."""
        first = self._first
        same = {
            "length": len(spectrum.samples) == len(first.samples),
            "scale": spectrum.ions_per_unit == first.ions_per_unit,
            "duration": (spectrum.duration_s, spectrum.extractions) == (first.duration_s, first.extractions),
            "list of channels": spectrum.channels.keys() == first.channels.keys(),
            "setup": spectrum.setup is first.setup or spectrum.setup == first.setup,
            "mass calibration": self._holds_axis(spectrum),
        }
        if spectrum.time_ns <= self._last_ns:
            return "its time is not later than the last"
        return next((f"its {what} differs from the first" for what, holds in same.items() if not holds), None)

    def append(self, spectrum: Spectrum) -> None:
        if reason := self.misfit(spectrum):
            raise InputError(f"{self.path}: cannot hold spectrum {self.count}: {reason}")
        self._write_data(spectrum)
        self._flush()
        # The time marks a spectrum as complete, so it reaches the disk last.
        self._write_time(spectrum)
        self._flush()
        self._last_ns = spectrum.time_ns
        self.count += 1

    def close(self) -> None:
        if self._file:
            try:
                self._write_end()
            finally:
                self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abc.abstractmethod
    def _lay_out(self) -> None: ...

    @abc.abstractmethod
    def _holds_axis(self, spectrum: Spectrum) -> bool: ...

    @abc.abstractmethod
    def _write_data(self, spectrum: Spectrum) -> None: ...

    @abc.abstractmethod
    def _write_time(self, spectrum: Spectrum) -> None: ...

    @abc.abstractmethod
    def _write_end(self) -> None: ...

    def _flush(self) -> None:
        if self._growing:
            self._file.flush()

    def _add_growing(self, name: str, row: tuple[int, ...], dtype: DTypeLike, **options: Any) -> Any:
        """Create an empty dataset that grows along its first axis. By default, each row is one chunk."""
        options.setdefault("chunks", (1, *row))
        return self._file.create_dataset(name, (0, *row), dtype, maxshape=(None, *row), **options)

    def _add_spectra(self, name: str, row: tuple[int, ...]) -> Any:
        chunks = (1,) * len(row) + row[-1:]
        return self._add_growing(
            name, row, "<f4", chunks=chunks, compression="gzip", compression_opts=GZIP_LEVEL
        )


def compress(samples: Samples, factor: float) -> bytes:
    """Compress `samples` times `factor` for HDF5's gzip filter, several times faster than HDF5 does."""
    values = samples if factor == 1 else samples.astype(np.float64) * factor
    return bytes(deflate.zlib_compress(values.astype("<f4", copy=False).tobytes(), GZIP_LEVEL))


def latin1(texts: Iterable[str]) -> NDArray[np.bytes_]:
    """Encode fixed-length strings in Latin-1, as the vendors do, or in UTF-8 where that is not possible."""
    encoded = [text.encode("latin-1" if max(text, default="") <= "\xff" else "utf-8") for text in texts]
    return np.array(encoded, dtype=f"S{max(map(len, encoded), default=0) + 1}")


def padded(rows: Iterable[tuple[float, float]], length: int) -> Floats:
    """Return the pairs in `rows`, followed by pairs of zeros up to `length`."""
    pairs = list(rows)
    return np.array(pairs + [(0.0, 0.0)] * (length - len(pairs)), dtype=np.float64)
