"""Read the inputs of ``ptrstream process`` as signals. What cannot be read is reported and left out."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ptrstream.campaign.process.extract import extract_all
from ptrstream.campaign.process.log import RunLog, failure_cause, with_file_name
from ptrstream.extract.stage import Extracted, ExtractStage
from ptrstream.formats.files import open_file
from ptrstream.formats.spectrum_file import row_ranges
from ptrstream.model import Event, InputError, Signals

if TYPE_CHECKING:
    from ptrstream.campaign.parallel.workers import Workers

# Extracting a spectrum empties the processor's caches, so the later stages are much faster in bursts.
_BURST_SPECTRA = 32


class InputReader[Output]:
    """Passes the signals of each spectrum to `step`, and yields what that returns.

    A spectrum on which `step` fails is reported and left out, like a damaged one.
    """

    def __init__(self, extraction: ExtractStage, step: Callable[[Signals], Output], log: RunLog) -> None:
        self._extraction = extraction
        self._config = extraction.configs[""]
        self._step = step
        self._log = log
        self._notes: Counter[str] = Counter()

    def tables(self, paths: Sequence[Path]) -> Iterator[Output]:
        """Read tables of count rates, in the order of their first times."""
        # Imported here, so that a run on spectra starts sooner.
        from ptrstream.formats.tables.table import TraceTable
        from ptrstream.quantify.tables.signals import TableSignals

        log = self._log
        starts = []
        for path in paths:
            try:
                starts.append((TraceTable(path, self._config).start_ns, path))
            except Exception as error:
                log.fail(with_file_name(path, failure_cause(error)))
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
                        log.record(Event("note", item.time_ns, f"{path.name}: {note}"))
                        if note not in noted:
                            log.say_once(f"{path.name}: {note}")
                    noted.update(notes)
                    notes.clear()
                    yield self._step(item)
                    log.display.show(number / len(starts), path.name)
                log.whole_files += not faults
            except Exception as error:
                log.fail(with_file_name(path, failure_cause(error)))
            if faults:
                log.fail(f"{path}, {first_fault}; lines that could not be read, or only in part: {faults}")

    def spectra(self, files: Sequence[Path]) -> Iterator[Output]:
        """Extract files of spectra one after another, as a live run would."""
        for number, path in enumerate(files):
            count = 0
            try:
                with open_file(path, timezone=self._config.instrument.tzinfo) as file:
                    self._note(path, file.start_ns, file.notes)
                    rows, name = extract_all(self._extraction, file.salvage()), path.name
                    for count, output in enumerate(self._apply_step(path, len(file), rows), 1):
                        yield output
                        self._log.display.show((number + count / len(file)) / len(files), name)
            except Exception as error:
                only = f"; only its first {count} spectra are in the table" if count else ""
                self._log.fail(with_file_name(path, failure_cause(error)) + only)
        yield from map(self._step, self._extraction.flush())
        self._sum_up_notes()

    def spectra_in_parallel(self, files: Sequence[Path], workers: Workers, work: Path) -> Iterator[Output]:
        """Let `workers` extract the files. A bad file is reported; a fault of the whole run is raised."""
        from ptrstream.campaign.parallel.signals import ParallelSignals
        from ptrstream.campaign.parallel.workers import TaskFailure

        log = self._log
        source = ParallelSignals(
            self._extraction, workers, work, lambda path, cause: log.fail(with_file_name(path, cause))
        )
        for number, path in enumerate(source.read_outlines(files), 1):
            log.display.show(0.0, f"looking at file {number} of {len(files)}: {path.name}")
        failures: list[TaskFailure] = []

        def without_failures(rows: Iterable[Extracted | TaskFailure]) -> Iterator[Extracted]:
            for row in rows:
                if isinstance(row, TaskFailure):
                    failures.append(row)
                else:
                    yield row

        for number, (path, rows) in enumerate(source.files()):
            outline, count, whole_files = source.outlines[path], 0, log.whole_files
            self._note(path, outline.start_ns, outline.notes)
            for count, output in enumerate(
                self._apply_step(path, outline.spectra, without_failures(rows)), 1
            ):
                yield output
                log.display.show((number + min(count / outline.spectra, 1)) / len(files), path.name)
            if failures:
                only = f"; only {count} of its {outline.spectra} spectra are in the table" if count else ""
                log.fail(with_file_name(path, failures[0].message) + only)
                log.whole_files = whole_files
                failures.clear()
        self._sum_up_notes()
        if source.resumed:
            log.say_once(f"Resumed from {work}; tasks that were finished already: {source.resumed}")

    def _apply_step(self, path: Path, spectra: int, rows: Iterable[Extracted]) -> Generator[Output]:
        """Pass one file's rows to the step, and report in one line the spectra that were left out."""
        skipped: dict[int, str] = {}
        burst: list[Signals] = []

        def skip(seq: int, cause: str) -> None:
            skipped[seq] = cause if cause.startswith(str(path)) else f"{path}: spectrum {seq}: {cause}"

        def flush() -> Iterator[Output]:
            outputs = []
            for signals in burst:
                try:
                    outputs.append(self._step(signals))
                except Exception as error:
                    skip(signals.seq, failure_cause(error))
            burst.clear()
            yield from outputs

        try:
            try:
                for seq, outcome in rows:
                    if isinstance(outcome, str):
                        skip(seq, outcome)
                    else:
                        burst.append(outcome)
                    if len(burst) == _BURST_SPECTRA:
                        yield from flush()
            except InputError:
                yield from flush()
                raise
            yield from flush()
            self._log.whole_files += not skipped
        finally:
            if skipped:
                count = f"{len(skipped)} of {spectra} spectra are left out ({row_ranges(sorted(skipped))})"
                self._log.fail(f"{next(iter(skipped.values()))}; {count}")

    def _note(self, path: Path, start_ns: int, notes: Iterable[str]) -> None:
        for note in notes:
            self._log.record(Event("note", start_ns, f"{path.name}: {note}"))
            self._notes[note] += 1
            if self._notes[note] == 1:
                self._log.say_once(f"{path.name}: {note}")

    def _sum_up_notes(self) -> None:
        for note, files_with_it in self._notes.items():
            if files_with_it > 1:
                self._log.say_once(f"In {files_with_it} files in all: {note}")
