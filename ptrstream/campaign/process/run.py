"""The work of ``ptrstream process``: files through one engine, and its results into a table."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from ptrstream.campaign.process.inputs import Inputs
from ptrstream.campaign.process.log import Tally
from ptrstream.cli.messages import compile_notice
from ptrstream.config import Config, load_config
from ptrstream.engine import build_stages
from ptrstream.formats.files import find_files
from ptrstream.formats.orbitrap.scans import holds_scans
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.result_csv import ResultCsv, parse_values
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import ConfigError, Result, Signals

if TYPE_CHECKING:
    from ptrstream.detect.stage import DetectStage

_Made = TypeVar("_Made")
_RAW_SUFFIXES = (".h5", ".hdf5", ".hdf", ".raw", ".mzml")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


class BatchRun:
    def __init__(
        self,
        config: Path | None,
        peaks: Path | None,
        values: str | None,
        like_vendor: bool,
        *,
        finalize: bool = False,
        jobs: int | None = None,
        scheduler: str | None = None,
    ) -> None:
        if finalize and like_vendor:
            raise ConfigError("--finalize and --like-vendor exclude each other: that recipe has no zeros")
        self._values = () if values is None else parse_values(values)
        self._config = Config() if config is None else load_config(config)
        listed = None if peaks is None else read_peak_list(peaks)
        self._extraction, self._quantification = build_stages(self._config, listed, like_vendor)
        lists = [self._config.peaks.list, *(chemistry.peaks.list for chemistry in self._config.chemistries)]
        self._settings_files = [
            path for path in (config, peaks, self._config.plumes.tracers, *lists) if path is not None
        ]
        self._finalize, self._jobs, self._scheduler = finalize, jobs, scheduler
        self._spread = jobs is not None or scheduler is not None
        self._tally = Tally()
        self._detection: DetectStage | None = None

    def write(self, paths: Sequence[Path], out: Path, events: Path | None) -> bool:
        """False if any input failed. Each one that did has been named."""
        tally = self._tally
        if events is not None:
            # Plumes show only in the events, so a run without them does not pay for finding any.
            from ptrstream.detect.stage import DetectStage

            self._detection = DetectStage(self._config)
            self._extraction.watching = True
        outputs = [out] if events is None else [out, events]
        files, tables = self._find(paths, outputs)
        if not (files or tables):
            return False
        _protect(outputs, files + tables + self._settings_files)
        self._check_use(files, tables)
        work = _work_folder(out)
        with contextlib.ExitStack() as stack:
            stack.callback(tally.progress.clear)
            if tally.progress.visible:
                stack.enter_context(compile_notice(tally.progress.say))
            output = stack.enter_context(OutputFile(out))
            tally.events = None if events is None else stack.enter_context(OutputFile(events))
            for missing in tally.failures:
                tally.record(missing)
            table = ResultCsv(output, self._values, tally.tell)
            for warning in self._config.unused:
                tally.tell(warning)
            for result in stack.enter_context(contextlib.closing(self._results(files, tables, work))):
                table.write(result)
                for event in result.events:
                    tally.announce(event)
            for event in (
                *self._quantification.finish(),
                *(self._detection.finish(self._extraction.finish()) if self._detection else ()),
            ):
                tally.announce(event)
            if not table.rows:
                return False
            table.finish()
            # Rows from broken files alone are worth keeping, but not under the name of a whole table.
            suffix = "" if tally.whole_files else ".partial"
            written = output.commit(suffix)
            if tally.events is not None:
                tally.events.commit(suffix)
        if self._spread:
            self._clear_up(work)
        lacking = "; incomplete, see above" if tally.failures else ""
        if tally.plumes:
            tally.tell(f"Found {tally.plumes} {'plume' if tally.plumes == 1 else 'plumes'}")
        tally.tell(f"Wrote {table.rows} {'row' if table.rows == 1 else 'rows'} to {written}{lacking}")
        return not tally.failures

    def _find(self, paths: Sequence[Path], outputs: Sequence[Path]) -> tuple[list[Path], list[Path]]:
        """The files of spectra, and the tables of count rates."""
        present = [path for path in paths if path.exists()]
        for path in paths:
            if path not in present:
                self._tally.fail(f"{path}: no such file or folder")
        tables = [path for path in present if path.suffix.lower() in _TABLE_SUFFIXES and path.is_file()]
        others = [path for path in present if path not in tables]
        files: list[Path] = []
        if self._spread:
            from ptrstream.campaign.parallel.signals import unordered_files

            files = unordered_files(others)
            if any(map(holds_scans, files)):
                # An average runs across files, and a worker cannot know where the one before it ended.
                self._tally.tell("RAW and mzML files are read in one process")
                self._spread = False
        if not self._spread:
            files = find_files(others, timezone=self._config.instrument.tzinfo)
        if not files:
            # Beside spectra, a CSV is a peak list, a log or an earlier result.
            ours = {path.resolve() for path in (*outputs, *self._settings_files)}
            inside = (path for folder in others for path in sorted(folder.rglob("*")) if path.is_file())
            tables += [p for p in inside if p.suffix.lower() in _TABLE_SUFFIXES and p.resolve() not in ours]
        if present and not (files or tables):
            self._tally.fail(
                f"{', '.join(map(str, present))}: holds no HDF5 files and no tables, nor RAW or mzML files"
            )
        return files, list({path.resolve(): path for path in tables}.values())

    def _check_use(self, files: Sequence[Path], tables: Sequence[Path]) -> None:
        """Options and sections that this kind of input has no use for."""
        scans = [path for path in files if holds_scans(path)]
        if scans and self._extraction.like_vendor:
            raise ConfigError(f"--like-vendor: is the recipe for TOF files, and does not apply to {scans[0]}")
        if self._spread and not files:
            self._tally.tell("Count-rate tables are read in one process")
            self._spread = False
        usual = Config()
        for name, inputs, kind in (("orbitrap", scans, "RAW or mzML files"), ("tables", tables, "tables")):
            if not inputs and getattr(self._config, name).model_dump() != getattr(usual, name).model_dump():
                self._tally.tell(f"[{name}]: no effect, as there are no {kind} among the inputs")

    def _results(self, files: Sequence[Path], tables: Sequence[Path], work: Path) -> Generator[Result]:
        if not self._finalize:
            yield from self._read(files, tables, work, self._quantify)
            return
        from ptrstream.campaign.finalize import reprocess

        with contextlib.closing(self._read(files, tables, work, self._rehearse)) as signals:
            yield from reprocess(self._config, signals)

    def _read(
        self, files: Sequence[Path], tables: Sequence[Path], work: Path, step: Callable[[Signals], _Made]
    ) -> Generator[_Made]:
        inputs = Inputs(self._extraction, step, self._tally)
        if self._spread:
            from ptrstream.campaign.parallel.workers import Workers

            with contextlib.closing(
                Workers(self._jobs, self._scheduler, self._tally.progress.say)
            ) as workers:
                yield from inputs.spread(files, workers, work)
        else:
            yield from inputs.spectra(files)
        if tables:
            yield from inputs.tables(tables)

    def _quantify(self, signals: Signals) -> Result:
        result, gross = self._quantification.process(signals)
        return self._detection.process(result, gross) if self._detection else result

    def _rehearse(self, signals: Signals) -> Signals:
        """The live run gives the events, and weeds out a spectrum that would end the final one."""
        for event in self._quantify(signals).events:
            self._tally.announce(event)
        return signals

    def _clear_up(self, work: Path) -> None:
        from ptrstream.campaign.parallel.workers import discard

        if not self._tally.failures:
            discard(work)
        elif work.is_dir():
            self._tally.tell(f"Finished work is kept in {work} for another try; delete it if there is none")


def _work_folder(out: Path) -> Path:
    """Beside the output, unless that is a device or a pipe."""
    name = f"{out.name}.work"
    return Path(name) if out.exists() and not out.is_file() else out.parent / name


def _protect(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ConfigError(f"{outputs[0]}: --out and --events name the same file")
    for path in outputs:
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ConfigError(f"{path}: is an input of this run, and will not be overwritten")
        # As in "--out *.h5", where the shell makes the first raw file the output.
        if path.suffix.lower() in _RAW_SUFFIXES:
            raise ConfigError(f"{path}: is named like raw data; the output is text, such as results.csv")
