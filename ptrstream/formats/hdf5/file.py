"""The reader of TofDaq and IoniTOF files."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from datetime import tzinfo
from pathlib import Path

from ptrstream._support.threads import MIN_THREADED_BYTES, worker_threads
from ptrstream.formats.hdf5.access import LIBRARY_ERRORS, open_unlocked, reading
from ptrstream.formats.hdf5.chunks import SampleReader, WriteState
from ptrstream.formats.hdf5.layout import NoSpectra, SpectrumRow
from ptrstream.formats.hdf5.vendors import describe, start_ns
from ptrstream.formats.spectrum_file import DamagedSpectrum, SpectrumFile
from ptrstream.model import InputError, Spectrum

_TITLES = {"tofdaq": "TofDaq", "ionitof": "IoniTOF"}
_AHEAD_BYTES = 96 * 2**20
_AHEAD_SPECTRA = 40
# Handing work to another thread takes time on both sides, so the jobs go in groups.
_AHEAD_GROUPS = 13


_Job = Callable[[], Spectrum | DamagedSpectrum]
"""The work on one spectrum that remains after its bytes are read."""


class Hdf5File(SpectrumFile):
    """This gives the spectra that a TofDaq or IoniTOF file held when it was opened."""

    def __init__(self, path: Path, timezone: tzinfo | None) -> None:
        super().__init__(path, timezone)
        with contextlib.ExitStack() as stack, reading(path):
            self._file = stack.enter_context(open_unlocked(path))
            self._layout = layout = describe(self._file, path, timezone)
            self._reader = SampleReader(self._file, layout.samples)
            timed_end, timed = layout.clock.extent(self._file)
            self._end, self._count = self._drop_rows_without_samples(timed_end, timed)
            self.layout, self.layout_title = layout.name, _TITLES[layout.name]
            self.start_ns = start_ns(self._file, path, timezone)
            self.channel_names = layout.channels.names
            self.setup = layout.setups.select(self._first_row().channels)
            self.notes = layout.notes
            if lost := timed_end - self._count:
                self.notes += (f"{lost:,} of {timed_end:,} spectra lack a time or samples and are left out",)
            self._stack = stack.pop_all()

    def _first_row(self) -> SpectrumRow:
        rows = itertools.chain(self._rows(0, 1), self._rows(1, self._end))
        first = next(rows)
        found = (
            first
            if isinstance(first, SpectrumRow)
            else next((r for r in rows if isinstance(r, SpectrumRow)), first)
        )
        if not isinstance(found, SpectrumRow):
            raise found.error
        return found

    def _rows(self, start: int, stop: int) -> Iterator[SpectrumRow | DamagedSpectrum]:
        while start < stop:
            try:
                with reading(self.path):
                    for row in self._layout.rows(self._file, start, stop):
                        start = row.seq + 1
                        yield row
                return
            except InputError:
                # The damage is in the next row, or past some that have no time.
                try:
                    with reading(self.path, f"spectrum {start}"):
                        yield from self._layout.rows(self._file, start, start + 1)
                except InputError as error:
                    yield DamagedSpectrum(start, error)
                start += 1

    def _lacks_samples(self, row: int) -> bool:
        with contextlib.suppress(*LIBRARY_ERRORS):  # Damage is reported when the row is read.
            return self._reader.written(row) is WriteState.NO
        return False

    def _drop_rows_without_samples(self, end: int, count: int) -> tuple[int, int]:
        """Return the row after the last spectrum that has samples, and the number of spectra."""
        clock = self._layout.clock
        # A writer may have stored the last times and not yet their samples.
        while end and self._lacks_samples(end - 1):
            end -= 1
            count -= clock.times_ns(self._file, end, end + 1) != [None]
        # A first time of zero may never have been written, so it does not prove that there is a spectrum.
        if not count or (
            end == 1 and clock.first_may_be_zero and self._reader.written(0) is not WriteState.YES
        ):
            raise NoSpectra(f"{self.path}: no full spectra were recorded in this file yet")
        return end, count

    @classmethod
    def read_start_ns(cls, path: Path, timezone: tzinfo | None) -> int:
        with open_unlocked(path) as file:
            return start_ns(file, path, timezone)

    def close(self) -> None:
        self._stack.close()

    def __len__(self) -> int:
        return self._count

    def read_spectrum(self, seq: int) -> Spectrum:
        with reading(self.path, f"spectrum {seq}"):
            for row in self._layout.rows(self._file, seq, seq + 1):
                return self._layout.fetch(self._reader, row)()
        raise InputError("it has no time")

    def salvage(self, start: int = 0) -> Iterator[Spectrum | DamagedSpectrum]:
        """Yield the spectra from row `start` on. Other threads decompress long spectra ahead of time."""
        if not self._file:
            raise ValueError(f"{self.path} has been closed")
        jobs = map(self._job, self._rows(max(start, 0), self._end))
        if self._reader.row_bytes < MIN_THREADED_BYTES:
            return (job() for job in jobs)
        return _run_ahead(jobs, min(max(_AHEAD_BYTES // self._reader.row_bytes, 1), _AHEAD_SPECTRA))

    def _job(self, row: SpectrumRow | DamagedSpectrum) -> _Job:
        if isinstance(row, DamagedSpectrum):
            return lambda: row
        place = f"spectrum {row.seq}"
        try:
            with reading(self.path, place):
                finish = self._layout.fetch(self._reader, row)
        except InputError as error:
            return self._job(DamagedSpectrum(row.seq, error))

        def job() -> Spectrum | DamagedSpectrum:
            try:
                with reading(self.path, place):
                    return finish()
            except InputError as error:
                return DamagedSpectrum(row.seq, error)

        return job


def _run_ahead(jobs: Iterator[_Job], depth: int) -> Generator[Spectrum | DamagedSpectrum]:
    """Run up to `depth` jobs ahead of the consumer. libdeflate releases the GIL.

    One core is left to the consumer, which takes jobs itself whenever it would otherwise wait.
    """
    size = max(depth // _AHEAD_GROUPS, 1)
    groups, depth = iter(lambda: list(itertools.islice(jobs, size)), []), depth // size
    pending: collections.deque[tuple[list[_Job], Future[list[Spectrum | DamagedSpectrum]]]] = (
        collections.deque()
    )
    pool = worker_threads()
    try:
        while True:
            if len(pending) <= depth * 3 // 4:
                more = itertools.islice(groups, depth + 1 - len(pending))
                pending.extend((group, pool.submit(_run_group, group)) for group in more)
            if not pending:
                break
            for place in range(1, len(pending)):
                if pending[0][1].done():
                    break
                group, queued = pending[place]
                if queued.cancel():
                    pending[place] = group, Future()
                    pending[place][1].set_result(_run_group(group))
            yield from pending.popleft()[1].result()
    finally:
        for _, queued in pending:
            queued.cancel()


def _run_group(group: list[_Job]) -> list[Spectrum | DamagedSpectrum]:
    return [job() for job in group]
