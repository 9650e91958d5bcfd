"""Write spectra to HDF5 files in the vendors' layouts."""

import itertools
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ptrstream.model import ConfigError, InputError, Spectrum
from ptrstream_sim.writers.base import Writer
from ptrstream_sim.writers.ionitof import IonitofWriter
from ptrstream_sim.writers.tofdaq import TofdaqWriter

_LAYOUTS: dict[str, type[Writer]] = {"tofdaq": TofdaqWriter, "ionitof": IonitofWriter}


def writer_for(layout: str) -> type[Writer]:
    """Return the class that writes this layout."""
    if layout not in _LAYOUTS:
        raise ConfigError(f"no layout {layout!r}: choose {' or '.join(_LAYOUTS)}")
    return _LAYOUTS[layout]


def write_file(
    path: Path, spectra: Iterable[Spectrum], layout: str = "tofdaq", *, growing: bool = False
) -> int:
    """Write a new file and return the number of spectra. With `growing`, flush after each.

    If the file exists, this raises FileExistsError.
    """
    create, remaining = writer_for(layout), iter(spectra)
    first = next(remaining, None)
    if first is None:
        raise InputError(f"{path}: there are no spectra to write")
    with create(Path(path), first, growing=growing) as writer:
        for spectrum in itertools.chain([first], remaining):
            writer.append(spectrum)
        return writer.count


def write_folder(
    folder: Path, spectra: Iterable[Spectrum], layout: str = "tofdaq", spectra_per_file: int | None = None
) -> int:
    """Write growing files into dated subfolders of `folder`, and return the number of spectra.

    A new file begins with each run, after `spectra_per_file`, and when the open one cannot hold a spectrum.
    """
    create = writer_for(layout)
    writer, last, axis_varies, count = None, None, False, 0
    try:
        for spectrum in spectra:
            if writer is not None and last is not None:
                new_run = spectrum.run != last.run
                axis_varies = not new_run and (axis_varies or spectrum.axis != last.axis)
                if new_run or writer.count == spectra_per_file or writer.misfit(spectrum):
                    writer.close()
                    writer = None
            if writer is None:
                path = _unused_path(Path(folder), spectrum.time_ns)
                writer = create(path, spectrum, growing=True, axis_varies=axis_varies)
            writer.append(spectrum)
            last, count = spectrum, count + 1
    finally:
        if writer is not None:
            writer.close()
    return count


def _unused_path(folder: Path, time_ns: int) -> Path:
    start = datetime.fromtimestamp(time_ns // 10**9, UTC)
    day = folder / f"{start:%Y-%m-%d}"
    day.mkdir(parents=True, exist_ok=True)
    stem = f"{start:%Y-%m-%d_%Hh%Mm%Ss}"
    names = itertools.chain([f"{stem}.h5"], (f"{stem}_{copy:03}.h5" for copy in itertools.count(2)))
    return next(day / name for name in names if not (day / name).exists())
