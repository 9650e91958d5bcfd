"""Let workers extract a campaign's files, and return the signals in order."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from ptrstream.campaign.parallel.plan import plan
from ptrstream.campaign.parallel.segment import (
    FileOutline,
    FileRange,
    Segment,
    WorkerSettings,
    extract,
    outline,
    read_entries,
    read_outline,
)
from ptrstream.campaign.parallel.workers import TaskFailure, Workers
from ptrstream.config.affects import Affects, sections_affecting
from ptrstream.config.sections.extraction import PeaksConfig
from ptrstream.extract.stage import Extracted, ExtractStage
from ptrstream.formats.files import list_files
from ptrstream.model import Basis, InputError, Signals

# Long enough for a small computer to compile the kernels.
PATIENCE_S = 300.0


def unordered_files(paths: Sequence[Path]) -> list[Path]:
    """List files like `find_files`, but by name and without opening them: one may crash the process."""

    def refuse(folder: str, error: OSError) -> None:
        raise InputError(f"{folder}: cannot be listed: {error.strerror or error}")

    found: dict[Path, Path] = {}
    for path in paths:
        for file in map(Path, list_files(str(path), refuse)) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file.absolute())
    return sorted(found.values(), key=str)


class ParallelSignals:
    """Lets `workers` do the work of `extraction`. `fail` is called with each file that cannot be opened."""

    def __init__(
        self, extraction: ExtractStage, workers: Workers, work: Path, fail: Callable[[Path, str], None]
    ) -> None:
        config = extraction.configs[""]
        # Workers get only the sections that they need: no passwords, and nothing else to undo finished work.
        needed = sections_affecting(config, Affects.EXTRACTION)
        blank = {name: value for name, value in type(config)() if name not in needed}
        chemistries = tuple(entry.model_copy(update={"peaks": PeaksConfig()}) for entry in config.chemistries)
        config = config.model_copy(update=blank | {"peaks": PeaksConfig(), "chemistries": chemistries})
        self._settings = WorkerSettings(config, extraction.lists, extraction.like_vendor, extraction.detect)
        self._key = repr((config.model_dump_json(exclude=set(blank)), *self._settings[1:]))
        self._workers, self._work, self._fail = workers, work, fail
        self._lead_in_of_bad: dict[tuple[Path, int | None], tuple[FileRange, ...]] = {}
        self._bad: set[Path] = set()
        self._bases: dict[str, Basis] = {}
        self._notices_given: set[tuple[str, str]] = set()
        self.outlines: dict[Path, FileOutline] = {}
        self.resumed = 0
        """How many segments an earlier run had finished."""

    def read_outlines(self, files: Sequence[Path]) -> Iterator[Path]:
        """Fill `outlines`, yielding each file when it is done."""
        instrument = self._settings.config.instrument
        task, key = functools.partial(outline, instrument.tzinfo), f"outline {instrument.timezone}"
        for path, outcome in self._workers.each(task, files, self._work, key, PATIENCE_S):
            if isinstance(outcome, TaskFailure):
                self._fail(path, outcome.message)
            else:
                self.outlines[path] = read_outline(outcome)
            yield path

    def files(self) -> Iterator[tuple[Path, Iterator[Extracted | TaskFailure]]]:
        """Yield each file with its rows, in the order of acquisition. A failure stands for the lost rows."""
        ordered = sorted(self.outlines.items(), key=lambda file: (file[1].start_ns, str(file[0])))
        before = self._workers.resumed
        rows = self._rows(plan(ordered, with_lead_in=not self._settings.like_vendor))
        for path, group in itertools.groupby(rows, lambda row: row[0]):
            yield path, (row for _, row in group)
        self.resumed = self._workers.resumed - before

    def _rows(self, segments: Iterable[Segment]) -> Iterator[tuple[Path, Extracted | TaskFailure]]:
        task = functools.partial(extract, self._settings)
        usable = map(self._without_bad_files, segments)
        for segment, outcome in self._workers.each(task, usable, self._work, self._key, PATIENCE_S):
            if isinstance(outcome, TaskFailure):
                yield from self._in_parts(segment, outcome)
                continue
            for index, seq, signals in read_entries(outcome):
                row = seq, (self._joined(signals) if isinstance(signals, Signals) else signals)
                yield segment.ranges[index].path, row

    def _in_parts(
        self, segment: Segment, failure: TaskFailure
    ) -> Iterator[tuple[Path, Extracted | TaskFailure]]:
        """Halve a segment until the bad file is alone, so that it costs none of its neighbours."""
        lead_in, ranges, opening = segment
        if self._without_bad_files(segment) != segment:
            yield from self._rows([segment])
        elif len(ranges) > 1:
            first, second = ranges[: len(ranges) // 2], ranges[len(ranges) // 2 :]
            yield from self._rows([Segment(lead_in, first, opening)])
            yield from self._rows([Segment(lead_in + first, second, opening)])
        else:
            self._lead_in_of_bad[ranges[0].path, ranges[0].stop] = lead_in
            self._bad.add(ranges[0].path)
            yield ranges[0].path, failure

    def _without_bad_files(self, segment: Segment) -> Segment:
        """Remove the files that are known to fail. In a lead-in, replace such a file by its own lead-in."""
        lead_in, ranges, opening = segment
        for index in reversed(range(len(lead_in))):
            if (key := (lead_in[index].path, lead_in[index].stop)) in self._lead_in_of_bad:
                lead_in = self._lead_in_of_bad[key] + lead_in[index + 1 :]
                break
        return Segment(
            lead_in, ranges, tuple(file_range for file_range in opening if file_range.path not in self._bad)
        )

    def _joined(self, signals: Signals) -> Signals:
        """Make the signals look as if one extractor had made them.

        Equal `Basis` objects become one object, and each notice appears once.
        """
        chemistry = signals.basis.chemistry
        # Comparing peak lists is slow, so it is done once for each block that is read.
        if signals.basis is not self._bases.get(f"read {chemistry}"):
            self._bases[f"read {chemistry}"] = signals.basis
            if signals.basis != self._bases.get(chemistry):
                self._bases[chemistry] = signals.basis
        events = tuple(
            event
            for event in signals.events
            if event.type != "notice" or (chemistry, event.message) not in self._notices_given
        )
        self._notices_given.update((chemistry, event.message) for event in events if event.type == "notice")
        return dataclasses.replace(signals, basis=self._bases[chemistry], events=events)
