"""Find out what one instrument file holds, for ``ptrstream inspect`` and ``ptrstream init``."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ptrstream.formats.files import find_files, open_file
from ptrstream.formats.readers import SUFFIXES
from ptrstream.formats.spectrum_file import SpectrumFile
from ptrstream.model import InputError, Result, Spectrum

_TRIAL_SPECTRA = 10
_FILES_TRIED = 10
_VALVE_NAMES = (r"(zero|\bcal).*valve|valve.*(zero|cal)", r"valve", r"\bmpv", r"(\b|_)do_?\d")
"""The likeliest come first. The last two are Ionicon's multiport valve, and the vendors' digital outputs."""
_NOT_AN_INLET_VALVE = re.compile(r"press|target|_set\b|step|temp", re.IGNORECASE)


class TrialRun(NamedTuple):
    """What the engine makes of the first spectra of a file, without a config."""

    spectra: int
    last: Result
    instrument: dict[str, float]
    """The values of ``last.instrument`` that are known."""
    missing_reactor_keys: list[str]
    """The keys that ``[reactor]`` would need for ppb from kinetics."""
    messages: list[str]
    """The messages of the events, each once."""


def trial_run(file: SpectrumFile) -> TrialRun:
    """Run the real engine on the first spectra, so that `inspect` cannot disagree with `process` or `run`."""
    # The engine is slow to import, and `init` does not need it.
    from ptrstream.engine import Engine
    from ptrstream.quantify.reactor import missing_keys

    processed = map(Engine().process, itertools.islice(file.spectra(), _TRIAL_SPECTRA))
    results = [result for result in processed if result is not None]
    instrument = {key: value for key, value in results[-1].instrument.items() if math.isfinite(value)}
    events = (event for result in results for event in result.events if event.type != "peak_shape")
    messages = list(dict.fromkeys(event.message for event in events))
    return TrialRun(len(results), results[-1], instrument, list(missing_keys(instrument)), messages)


def polarities(file: SpectrumFile) -> list[int]:
    """Return the polarities (-1 and 1) that occur in the first spectra. An Orbitrap may alternate."""
    spectra = itertools.islice(file.salvage(), _TRIAL_SPECTRA)
    return sorted({spectrum.setup.polarity for spectrum in spectra if isinstance(spectrum, Spectrum)})


def looks_like_vocus(file: SpectrumFile) -> bool:
    """Return whether a Tofwerk file, or one of its channels, is named after a Vocus or its reactor.

    Only names can show it, because other Tofwerk instruments have the same layout and ion guides.
    """
    names = (file.path.name, *file.channel_names)
    return file.layout == "tofdaq" and any(re.search("vocus|fimr", name, re.IGNORECASE) for name in names)


def likely_valve_channel(channels: Sequence[str]) -> str | None:
    """Guess from the names which channel shows the valve for zeros and calibrations."""
    names = [name for name in channels if not _NOT_AN_INLET_VALVE.search(name)]
    matches = (name for pattern in _VALVE_NAMES for name in names if re.search(pattern, name, re.IGNORECASE))
    return next(matches, None)


def require_files(paths: Sequence[Path]) -> list[Path]:
    """Return the instrument files in `paths` in order of time, or raise `InputError` if there is none."""
    if files := find_files(paths):
        return files
    places, suffixes = ", ".join(map(str, paths)), ", ".join(SUFFIXES)
    raise InputError(f"{places}: holds no HDF5 files, nor other instrument files (looked for {suffixes})")


def open_newest_file(path: Path) -> SpectrumFile:
    """Open the newest file in `path` that holds spectra. The very newest may still be empty."""
    files = require_files([path])
    for candidate in reversed(files[-_FILES_TRIED:]):
        try:
            return open_file(candidate)
        except InputError:
            continue
    # Files without a readable time are sorted last, so the oldest file is the last chance.
    return open_file(files[0])
