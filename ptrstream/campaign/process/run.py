"""The work of ``ptrstream process``: files through the engine, and its results into a table."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ptrstream.campaign.process.inputs import InputReader
from ptrstream.campaign.process.log import Display, RunLog
from ptrstream.campaign.process.paths import check_outputs, is_table, tables_in, work_folder
from ptrstream.config import Config, load_config
from ptrstream.engine import Engine
from ptrstream.formats.files import find_files
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.result_csv import ResultCsv, parse_values
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.formats.readers import format_of
from ptrstream.model import ConfigError, Event, Result, Signals


@dataclass(frozen=True, slots=True)
class ProcessOptions:
    """The options of the command, under the same names."""

    out: Path
    config: Path | None = None
    peaks: Path | None = None
    values: str | None = None
    like_vendor: bool = False
    events: Path | None = None
    finalize: bool = False
    jobs: int | None = None
    scheduler: str | None = None


class BatchRun:
    """One run of ``ptrstream process``. Making it reads and checks the config and the peak lists."""

    def __init__(self, options: ProcessOptions, display: Display) -> None:
        if options.finalize and options.like_vendor:
            raise ConfigError("--finalize and --like-vendor exclude each other: that recipe has no zeros")
        self._options = options
        self._values = () if options.values is None else parse_values(options.values)
        self._config = config = Config() if options.config is None else load_config(options.config)
        self._engine = Engine(
            config,
            peaks=None if options.peaks is None else read_peak_list(options.peaks),
            like_vendor=options.like_vendor,
            detect=options.events is not None,
        )
        lists = [config.peaks.list, *(chemistry.peaks.list for chemistry in config.chemistries)]
        named = (options.config, options.peaks, config.plumes.tracers, *lists)
        self._settings_files = [path for path in named if path is not None]
        self._outputs = [path for path in (options.out, options.events) if path is not None]
        self._work = work_folder(options.out)
        self._parallel = options.jobs is not None or options.scheduler is not None
        self._log = RunLog(display)

    def write(self, paths: Sequence[Path]) -> bool:
        """Process the files and folders. Returns False if any input failed; each has been reported."""
        log = self._log
        files, tables = self._find_inputs(paths)
        if not (files or tables):
            return False
        check_outputs(self._outputs, files + tables + self._settings_files)
        self._check_options(files, tables)
        with contextlib.ExitStack() as stack:
            output = stack.enter_context(OutputFile(self._options.out))
            if self._options.events is not None:
                log.events_file = stack.enter_context(OutputFile(self._options.events))
            for missing in log.failures:
                log.record(missing)
            table = ResultCsv(output, self._values, log.say_once)
            for warning in self._config.unused:
                log.say_once(warning)
            for result in stack.enter_context(contextlib.closing(self._results(files, tables))):
                table.write(result)
                for event in result.events:
                    log.announce(event)
            for last in self._engine.finish():
                assert isinstance(last, Event), "the last averages were taken with the files"
                log.announce(last)
            if not table.rows:
                return False
            table.finish()
            # Rows from broken files alone are worth keeping, but not under the name of a whole table.
            suffix = "" if log.whole_files else ".partial"
            written = output.commit(suffix)
            if log.events_file is not None:
                log.events_file.commit(suffix)
        if self._parallel:
            self._clear_work_folder()
        lacking = "; incomplete, see above" if log.failures else ""
        if log.plumes:
            log.say_once(f"Found {log.plumes} {'plume' if log.plumes == 1 else 'plumes'}")
        log.say_once(f"Wrote {table.rows} {'row' if table.rows == 1 else 'rows'} to {written}{lacking}")
        return not log.failures

    def _find_inputs(self, paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
        """Return the files of spectra, and the tables of count rates."""
        present = [path for path in paths if path.exists()]
        for path in paths:
            if path not in present:
                self._log.fail(f"{path}: no such file or folder")
        tables = [path for path in present if is_table(path)]
        others = [path for path in present if path not in tables]
        files: list[Path] = []
        if self._parallel:
            from ptrstream.campaign.parallel.signals import unordered_files

            files = unordered_files(others)
            if any(format_of(path).sparse for path in files):
                # An average runs across files, and a worker cannot know where the one before it ended.
                self._log.say_once("RAW and mzML files are read in one process")
                self._parallel = False
        if not self._parallel:
            files = find_files(others, timezone=self._config.instrument.tzinfo)
        if not files:
            # In a folder that also holds spectra, a CSV is a peak list, a log or an earlier result.
            tables += tables_in(others, excluded=self._outputs + self._settings_files)
        if present and not (files or tables):
            self._log.fail(
                f"{', '.join(map(str, present))}: holds no HDF5 files and no tables, nor RAW or mzML files"
            )
        return files, list({path.resolve(): path for path in tables}.values())

    def _check_options(self, files: Sequence[Path], tables: Sequence[Path]) -> None:
        """Report the options and config sections that do not apply to this kind of input."""
        scans = [path for path in files if format_of(path).sparse]
        if scans and self._options.like_vendor:
            raise ConfigError(f"--like-vendor: is the recipe for TOF files, and does not apply to {scans[0]}")
        if self._parallel and not files:
            self._log.say_once("Count-rate tables are read in one process")
            self._parallel = False
        default = Config()
        for name, inputs, kind in (("orbitrap", scans, "RAW or mzML files"), ("tables", tables, "tables")):
            if not inputs and getattr(self._config, name).model_dump() != getattr(default, name).model_dump():
                self._log.say_once(f"[{name}]: no effect, as there are no {kind} among the inputs")

    def _results(self, files: Sequence[Path], tables: Sequence[Path]) -> Generator[Result]:
        if not self._options.finalize:
            yield from self._read(files, tables, self._engine.process_signals)
            return
        from ptrstream.campaign.finalize import reprocess

        with contextlib.closing(self._read(files, tables, self._announce_live_events)) as signals:
            yield from reprocess(self._config, signals)

    def _announce_live_events(self, signals: Signals) -> Signals:
        """Run the engine for its events. A spectrum that it fails on is thus kept out of reprocessing."""
        for event in self._engine.process_signals(signals).events:
            self._log.announce(event)
        return signals

    def _read[Output](
        self, files: Sequence[Path], tables: Sequence[Path], step: Callable[[Signals], Output]
    ) -> Generator[Output]:
        reader = InputReader(self._engine.extraction, step, self._log)
        if self._parallel:
            from ptrstream.campaign.parallel.workers import Workers

            workers = Workers(self._options.jobs, self._options.scheduler, self._log.display.say)
            with contextlib.closing(workers):
                yield from reader.spectra_in_parallel(files, workers, self._work)
        else:
            yield from reader.spectra(files)
        if tables:
            yield from reader.tables(tables)

    def _clear_work_folder(self) -> None:
        from ptrstream.campaign.parallel.work_folder import discard

        if not self._log.failures:
            discard(self._work)
        elif self._work.is_dir():
            self._log.say_once(
                f"Finished work is kept in {self._work} for another try; delete it if there is none"
            )
