"""The signals of a campaign's files in order, extracted by workers."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from ptrstream.campaign.parallel.plan import plan
from ptrstream.campaign.parallel.segment import (
    Outline,
    Piece,
    Recipe,
    Stretch,
    extract,
    outline,
    read_entries,
    read_outline,
)
from ptrstream.campaign.parallel.workers import TaskFailure, Workers
from ptrstream.config import Config
from ptrstream.config.sections.extraction import PeaksConfig
from ptrstream.engine import Extractions
from ptrstream.formats.files import list_files
from ptrstream.model import Basis, InputError, Signals

# Long enough for a small computer to compile the kernels.
PATIENCE_S = 300.0
# Workers get no passwords, and changing these does not undo finished work.
_NOT_FOR_WORKERS = (
    *("source", "store", "web", "influxdb", "mqtt", "webhook", "outside", "alarms"),
    *("plumes", "tables", "finalize", "export", "modes", "standard", "background", "sensitivity"),
)

Row = tuple[int, Signals | str]
"""A spectrum's number, and its signals or the cause of their lack."""


def unordered_files(paths: Sequence[Path]) -> list[Path]:
    """As `find_files`, but opens none of them, since one may crash the process."""

    def refuse(folder: str, error: OSError) -> None:
        raise InputError(f"{folder}: cannot be listed: {error.strerror or error}")

    found: dict[Path, Path] = {}
    for path in paths:
        for file in map(Path, list_files(str(path), refuse)) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file.absolute())
    return sorted(found.values(), key=str)


class SpreadSignals:
    def __init__(
        self, extraction: Extractions, workers: Workers, work: Path, fail: Callable[[Path, str], None]
    ) -> None:
        config = extraction.configs[""]
        blank = {name: value for name, value in Config() if name in _NOT_FOR_WORKERS}
        chemistries = tuple(entry.model_copy(update={"peaks": PeaksConfig()}) for entry in config.chemistries)
        config = config.model_copy(update=blank | {"peaks": PeaksConfig(), "chemistries": chemistries})
        self._recipe = Recipe(config, extraction.lists, extraction.like_vendor, extraction.watching)
        self._key = repr((config.model_dump_json(exclude=set(blank)), *self._recipe[1:]))
        self._workers, self._work, self._fail = workers, work, fail
        self._instead: dict[tuple[Path, int | None], tuple[Piece, ...]] = {}
        self._bad: set[Path] = set()
        self._bases: dict[str, Basis] = {}
        self._noticed: set[tuple[str, str]] = set()
        self.outlines: dict[Path, Outline] = {}
        self.resumed = 0
        """How many stretches an earlier run had finished."""

    def look_at(self, files: Sequence[Path]) -> Iterator[Path]:
        """Fill `outlines`, yielding each file when it is done."""
        instrument = self._recipe.config.instrument
        task, key = functools.partial(outline, instrument.tzinfo), f"outline {instrument.timezone}"
        for path, outcome in self._workers.each(task, files, self._work, key, PATIENCE_S):
            if isinstance(outcome, TaskFailure):
                self._fail(path, outcome.message)
            else:
                self.outlines[path] = read_outline(outcome)
            yield path

    def files(self) -> Iterator[tuple[Path, Iterator[Row | TaskFailure]]]:
        """In the order of acquisition. A failure stands for the rows that it cost."""
        ordered = sorted(self.outlines.items(), key=lambda file: (file[1].start_ns, str(file[0])))
        before = self._workers.resumed
        rows = self._rows(plan(ordered, learns=not self._recipe.like_vendor))
        for path, group in itertools.groupby(rows, lambda row: row[0]):
            yield path, (row for _, row in group)
        self.resumed = self._workers.resumed - before

    def _rows(self, stretches: Iterable[Stretch]) -> Iterator[tuple[Path, Row | TaskFailure]]:
        task = functools.partial(extract, self._recipe)
        sound = map(self._sound, stretches)
        for stretch, outcome in self._workers.each(task, sound, self._work, self._key, PATIENCE_S):
            if isinstance(outcome, TaskFailure):
                yield from self._in_parts(stretch, outcome)
                continue
            for place, seq, signals in read_entries(outcome):
                row = seq, (self._joined(signals) if isinstance(signals, Signals) else signals)
                yield stretch.pieces[place].path, row

    def _in_parts(self, stretch: Stretch, failure: TaskFailure) -> Iterator[tuple[Path, Row | TaskFailure]]:
        """Halve a stretch until the bad file is alone, so that it costs none of its neighbours."""
        lead_in, pieces, opening = stretch
        if self._sound(stretch) != stretch:
            yield from self._rows([stretch])
        elif len(pieces) > 1:
            first, second = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
            yield from self._rows([Stretch(lead_in, first, opening)])
            yield from self._rows([Stretch(lead_in + first, second, opening)])
        else:
            self._instead[pieces[0].path, pieces[0].stop] = lead_in
            self._bad.add(pieces[0].path)
            yield pieces[0].path, failure

    def _sound(self, stretch: Stretch) -> Stretch:
        """Without what is known to fail. In a lead-in, such a piece gives way to its own lead-in."""
        lead_in, pieces, opening = stretch
        for place in reversed(range(len(lead_in))):
            if (key := (lead_in[place].path, lead_in[place].stop)) in self._instead:
                lead_in = self._instead[key] + lead_in[place + 1 :]
                break
        return Stretch(lead_in, pieces, tuple(piece for piece in opening if piece.path not in self._bad))

    def _joined(self, signals: Signals) -> Signals:
        """As one extractor would give them: with one basis for as long as it holds, and each notice once."""
        chemistry = signals.basis.chemistry
        # Comparing peak lists is slow, so it is done once for each block that is read.
        if signals.basis is not self._bases.get(f"read {chemistry}"):
            self._bases[f"read {chemistry}"] = signals.basis
            if signals.basis != self._bases.get(chemistry):
                self._bases[chemistry] = signals.basis
        events = tuple(
            event
            for event in signals.events
            if event.type != "notice" or (chemistry, event.message) not in self._noticed
        )
        self._noticed.update((chemistry, event.message) for event in events if event.type == "notice")
        return dataclasses.replace(signals, basis=self._bases[chemistry], events=events)
