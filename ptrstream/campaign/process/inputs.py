"""The inputs of ``ptrstream process`` as signals, in order. What cannot be read is named and left out."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from ptrstream.campaign.process.extract import extracted
from ptrstream.campaign.process.log import Tally, cause_of, named
from ptrstream.engine import Extractions
from ptrstream.formats.files import open_file
from ptrstream.formats.hdf5.layout import row_ranges
from ptrstream.model import Event, InputError, Signals

if TYPE_CHECKING:
    from ptrstream.campaign.parallel.workers import Workers

_Made = TypeVar("_Made")
# Each spectrum sweeps the processor's caches. The light stages run several times faster in bursts.
_BURST = 32


class Inputs(Generic[_Made]):
    """Yields what `step` makes of each spectrum's signals. A spectrum that it fails on is left out too."""

    def __init__(self, extraction: Extractions, step: Callable[[Signals], _Made], tally: Tally) -> None:
        self._extraction = extraction
        self._config = extraction.configs[""]
        self._step = step
        self._tally = tally
        self._notes: Counter[str] = Counter()

    def tables(self, paths: Sequence[Path]) -> Iterator[_Made]:
        # Imported here, so that a run on spectra does not wait for them.
        from ptrstream.formats.tables.table import TraceTable
        from ptrstream.quantify.tables.signals import TableSignals

        tally = self._tally
        starts = []
        for path in paths:
            try:
                starts.append((TraceTable(path, self._config).start_ns, path))
            except Exception as error:
                tally.fail(named(path, cause_of(error)))
        reader = TableSignals(self._extraction.configs, self._extraction.lists)
        noted: set[str] = set()
        for number, (_, path) in enumerate(sorted(starts)):
            notes: list[str] = []
            first_fault, faults = "", 0
            try:
                for item in reader.read(TraceTable(path, self._config), notes):
                    if not isinstance(item, Signals):
                        first_fault, faults = first_fault or f"line {item.line}: {item.cause}", faults + 1
                        continue
                    for note in notes:
                        tally.record(Event("note", item.time_ns, f"{path.name}: {note}"))
                        if note not in noted:
                            tally.tell(f"{path.name}: {note}")
                    noted.update(notes)
                    notes.clear()
                    yield self._step(item)
                    tally.progress.show(number / len(starts), path.name)
                tally.whole_files += not faults
            except Exception as error:
                tally.fail(named(path, cause_of(error)))
            if faults:
                tally.fail(f"{path}, {first_fault}; lines that could not be read, or only in part: {faults}")

    def spectra(self, files: Sequence[Path]) -> Iterator[_Made]:
        """Through one extractor, as a live run would meet them."""
        for number, path in enumerate(files):
            count = 0
            try:
                with open_file(path, timezone=self._config.instrument.tzinfo) as file:
                    self._note(path, file.start_ns, file.notes)
                    rows, name = extracted(self._extraction, file.salvage()), path.name
                    for count, made in enumerate(self._stepped(path, len(file), rows), 1):
                        yield made
                        self._tally.progress.show((number + count / len(file)) / len(files), name)
            except Exception as error:
                only = f"; only its first {count} spectra are in the table" if count else ""
                self._tally.fail(named(path, cause_of(error)) + only)
        yield from map(self._step, self._extraction.flush())
        self._sum_up_notes()

    def spread(self, files: Sequence[Path], workers: "Workers", work: Path) -> Iterator[_Made]:
        """Extracted by `workers`. An error that is raised here is the run's, and no file's."""
        from ptrstream.campaign.parallel.signals import Row, SpreadSignals
        from ptrstream.campaign.parallel.workers import TaskFailure

        tally = self._tally
        source = SpreadSignals(
            self._extraction, workers, work, lambda path, cause: tally.fail(named(path, cause))
        )
        for number, path in enumerate(source.look_at(files), 1):
            tally.progress.show(0.0, f"looking at file {number} of {len(files)}: {path.name}")
        failures: list[TaskFailure] = []

        def sound(rows: Iterable[Row | TaskFailure]) -> Iterator[Row]:
            for row in rows:
                if isinstance(row, TaskFailure):
                    failures.append(row)
                else:
                    yield row

        for number, (path, rows) in enumerate(source.files()):
            outline, count, whole_files = source.outlines[path], 0, tally.whole_files
            self._note(path, outline.start_ns, outline.notes)
            for count, made in enumerate(self._stepped(path, outline.spectra, sound(rows)), 1):
                yield made
                tally.progress.show((number + min(count / outline.spectra, 1)) / len(files), path.name)
            if failures:
                only = f"; only {count} of its {outline.spectra} spectra are in the table" if count else ""
                tally.fail(named(path, failures[0].message) + only)
                tally.whole_files = whole_files
                failures.clear()
        self._sum_up_notes()
        if source.resumed:
            tally.tell(f"Resumed from {work}; tasks that were finished already: {source.resumed}")

    def _stepped(
        self, path: Path, spectra: int, rows: Iterable[tuple[int, Signals | str]]
    ) -> Generator[_Made]:
        """As in a live run, a spectrum that is damaged or that the engine fails on is skipped."""
        skipped: dict[int, str] = {}
        burst: list[Signals] = []

        def skip(seq: int, cause: str) -> None:
            skipped[seq] = cause if cause.startswith(str(path)) else f"{path}: spectrum {seq}: {cause}"

        def flush() -> Iterator[_Made]:
            made = []
            for signals in burst:
                try:
                    made.append(self._step(signals))
                except Exception as error:
                    skip(signals.seq, cause_of(error))
            burst.clear()
            yield from made

        try:
            try:
                for seq, outcome in rows:
                    if isinstance(outcome, str):
                        skip(seq, outcome)
                    else:
                        burst.append(outcome)
                    if len(burst) == _BURST:
                        yield from flush()
            except InputError:
                yield from flush()
                raise
            yield from flush()
            self._tally.whole_files += not skipped
        finally:
            if skipped:
                count = f"{len(skipped)} of {spectra} spectra are left out ({row_ranges(sorted(skipped))})"
                self._tally.fail(f"{next(iter(skipped.values()))}; {count}")

    def _note(self, path: Path, start_ns: int, notes: Iterable[str]) -> None:
        for note in notes:
            self._tally.record(Event("note", start_ns, f"{path.name}: {note}"))
            self._notes[note] += 1
            if self._notes[note] == 1:
                self._tally.tell(f"{path.name}: {note}")

    def _sum_up_notes(self) -> None:
        for note, files_with_it in self._notes.items():
            if files_with_it > 1:
                self._tally.tell(f"In {files_with_it} files in all: {note}")
