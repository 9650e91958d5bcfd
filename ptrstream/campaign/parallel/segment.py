"""Extract a stretch of a campaign on its own: the tasks that workers run, and the form of their results."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import ptrstream._support.snapshot as snapshot
from ptrstream.campaign.parallel.children import alive, one_line
from ptrstream.config import Config
from ptrstream.engine import Extractions
from ptrstream.formats.files import DamagedSpectrum, open_file
from ptrstream.model import ConfigError, InputError, Peak, Signals, Spectrum

_BLOCK = 256


class Piece(NamedTuple):
    """The rows of a file from `start` up to `stop`, or to its end."""

    path: Path
    start: int = 0
    stop: int | None = None


class Stretch(NamedTuple):
    lead_in: tuple[Piece, ...]
    """Extracted first, only to learn the mass axis, the peak shape and the baseline."""
    pieces: tuple[Piece, ...]
    opening: tuple[Piece, ...] = ()
    """The campaign's first spectra, extracted before the lead-in. They decide for good which ions at the
    limit of resolution are merged, so without them a column could change its meaning between files."""


class Recipe(NamedTuple):
    """The peak lists have been read, so a worker needs no file but the spectra."""

    config: Config
    lists: dict[str, tuple[Peak, ...] | None]
    like_vendor: bool
    watching: bool


class Outline(NamedTuple):
    start_ns: int
    spectra: int
    duration_s: float
    notes: tuple[str, ...]


Entry = tuple[int, int, Signals | str]
"""The piece's place in its stretch, the row, and the signals or the cause of their lack."""


def outline(timezone: tzinfo | None, path: Path) -> bytes:
    with open_file(path, timezone=timezone) as file:
        first = next((item for item in file.salvage() if isinstance(item, Spectrum)), None)
        return json.dumps([file.start_ns, len(file), first.duration_s if first else 1.0, file.notes]).encode()


def read_outline(data: bytes) -> Outline:
    start_ns, spectra, duration_s, notes = json.loads(data)
    return Outline(start_ns, spectra, duration_s, tuple(notes))


def extract(recipe: Recipe, stretch: Stretch) -> bytes:
    extraction = Extractions(recipe.config, None, recipe.like_vendor)
    extraction.lists, extraction.watching = recipe.lists, recipe.watching

    def rows(piece: Piece) -> Iterator[tuple[int, Signals | str]]:
        with open_file(piece.path, timezone=recipe.config.instrument.tzinfo) as file:
            for spectrum in file.salvage(piece.start):
                if piece.stop is not None and spectrum.seq >= piece.stop:
                    return
                alive()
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
                    assert signals, "only sparse spectra can give none, and those are not spread"
                    yield spectrum.seq, dataclasses.replace(signals, channels=dict(signals.channels))

    for piece in stretch.opening + stretch.lead_in:
        for _ in rows(piece):
            pass
    blocks: list[bytes] = []
    entries: list[Entry] = []

    def pack() -> None:
        block = snapshot.dump(entries, {})
        blocks.extend((len(block).to_bytes(8, "little"), block))
        entries.clear()

    for place, piece in enumerate(stretch.pieces):
        for seq, outcome in rows(piece):
            if len(entries) == _BLOCK:
                pack()
            entries.append((place, seq, outcome))
    if entries and isinstance(last := entries[-1][2], Signals):
        entries[-1] = (*entries[-1][:2], dataclasses.replace(last, events=last.events + extraction.finish()))
    pack()
    return b"".join(blocks)


def read_entries(data: bytes) -> Iterator[Entry]:
    at = 0
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 8], "little")
        try:
            entries = snapshot.load(data[at + 8 : end], {})
        except ValueError as error:
            raise InputError(f"a worker's result cannot be read: {error}") from None
        yield from entries
        at = end
