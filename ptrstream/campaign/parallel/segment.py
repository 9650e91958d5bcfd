"""The tasks that the workers of a parallel run do, and the form of their results.

A segment is a run of consecutive spectra, from one file or several, that one worker extracts.
"""

import dataclasses
import json
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import ptrstream._support.snapshot as snapshot
from ptrstream._support.child_process import heartbeat
from ptrstream.campaign.parallel.children import one_line
from ptrstream.config import Config
from ptrstream.extract.stage import Extracted, ExtractStage, PeakLists
from ptrstream.formats.files import open_file
from ptrstream.formats.spectrum_file import DamagedSpectrum
from ptrstream.model import ConfigError, InputError, Signals, Spectrum

_ENTRIES_PER_BLOCK = 256


class FileRange(NamedTuple):
    """The rows of a file from `start` up to `stop`, or to its end."""

    path: Path
    start: int = 0
    stop: int | None = None


class Segment(NamedTuple):
    """The `ranges` whose signals a worker returns, and what it must extract before them."""

    lead_in: tuple[FileRange, ...]
    """Extracted first, only to learn the mass axis, the peak shape and the baseline."""
    ranges: tuple[FileRange, ...]
    opening: tuple[FileRange, ...] = ()
    """The campaign's first spectra, extracted before the lead-in. They decide for good which ions at the
    limit of resolution are merged, so without them a column could change its meaning between files."""


class WorkerSettings(NamedTuple):
    """The arguments of a worker's `ExtractStage`. The lists are read, so it needs only the spectra."""

    config: Config
    lists: PeakLists
    like_vendor: bool
    detect: bool


class FileOutline(NamedTuple):
    """What planning needs to know of a file. `duration_s` is that of one spectrum."""

    start_ns: int
    spectra: int
    duration_s: float
    notes: tuple[str, ...]


Entry = tuple[int, int, Signals | str]
"""The index of a range in its segment, the number of a spectrum, and its signals or why it has none."""


def outline(timezone: tzinfo | None, path: Path) -> bytes:
    """In a worker, describe a file. `read_outline` reads the result."""
    with open_file(path, timezone=timezone) as file:
        first = next((item for item in file.salvage() if isinstance(item, Spectrum)), None)
        return json.dumps([file.start_ns, len(file), first.duration_s if first else 1.0, file.notes]).encode()


def read_outline(data: bytes) -> FileOutline:
    """Read what `outline` returned."""
    start_ns, spectra, duration_s, notes = json.loads(data)
    return FileOutline(start_ns, spectra, duration_s, tuple(notes))


def extract(settings: WorkerSettings, segment: Segment) -> bytes:
    """In a worker, extract a segment. `read_entries` reads the result."""
    extraction = ExtractStage(*settings)

    def rows(file_range: FileRange) -> Iterator[Extracted]:
        with open_file(file_range.path, timezone=settings.config.instrument.tzinfo) as file:
            for spectrum in file.salvage(file_range.start):
                if file_range.stop is not None and spectrum.seq >= file_range.stop:
                    return
                heartbeat()
                if isinstance(spectrum, DamagedSpectrum):
                    yield spectrum.seq, str(spectrum.error)
                    continue
                try:
                    signals = extraction.process(spectrum)
                except ConfigError:
                    raise
                except Exception as error:
                    yield spectrum.seq, one_line(error)
                else:
                    assert signals, "only sparse spectra can give none, and those are read in one process"
                    yield spectrum.seq, dataclasses.replace(signals, channels=dict(signals.channels))

    for file_range in segment.opening + segment.lead_in:
        for _ in rows(file_range):
            pass
    blocks: list[bytes] = []
    entries: list[Entry] = []

    def pack() -> None:
        block = snapshot.dump(entries, {})
        blocks.extend((len(block).to_bytes(8, "little"), block))
        entries.clear()

    for index, file_range in enumerate(segment.ranges):
        for seq, outcome in rows(file_range):
            if len(entries) == _ENTRIES_PER_BLOCK:
                pack()
            entries.append((index, seq, outcome))
    if entries and isinstance(last := entries[-1][2], Signals):
        entries[-1] = (*entries[-1][:2], dataclasses.replace(last, events=last.events + extraction.finish()))
    pack()
    return b"".join(blocks)


def read_entries(data: bytes) -> Iterator[Entry]:
    """Read what `extract` returned, one block at a time."""
    at = 0
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 8], "little")
        try:
            entries = snapshot.load(data[at + 8 : end], {})
        except ValueError as error:
            raise InputError(f"a worker's result cannot be read: {error}") from None
        yield from entries
        at = end
