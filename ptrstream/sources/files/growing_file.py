"""Read an HDF5 file that another process may still be writing, without HDF5's SWMR mode."""

import collections
import contextlib
import dataclasses
import time
from datetime import tzinfo
from pathlib import Path

import h5py

from ptrstream.formats.half_copy import is_blank_from
from ptrstream.formats.hdf5.access import DatasetCachingFile, open_unlocked, reading
from ptrstream.formats.hdf5.chunks import SampleReader, WriteState
from ptrstream.formats.hdf5.layout import BLOCK_ROWS, MAX_HOLE_ROWS, FileLayout, SpectrumRow
from ptrstream.formats.hdf5.vendors import describe, start_ns
from ptrstream.formats.spectrum_file import row_ranges
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.sources.files.crashes import WHOLE_FILE, CrashGuard
from ptrstream.sources.files.journal import FileProgress, ReaderItems
from ptrstream.sources.files.watched_file import FLUSH_WAIT_S, RETRY_S, WatchedFile

_BATCH_BYTES = 8 * 2**20
_BATCH_SPECTRA = 64
_ZERO_ROW_WAIT_S = 1.0
"""How long a row of zeros is given to turn into something else."""
_RUNNING_COPY_S = 60.0
_STALLED_COPY_S = 600.0
_REPORTED_SINGLY = 5


class FileReplaced(Exception):
    """The path now holds another acquisition."""


class _NoTime(InputError):
    """A row has no time, although it has been waited for."""


class GrowingFile:
    """Each `read` opens the file, takes the spectra that are complete by now, and closes it again."""

    def __init__(self, entry: WatchedFile, timezone: tzinfo | None, guard: CrashGuard) -> None:
        self.entry = entry
        self.stalled = False
        """Whether the next row cannot be read, and no later one either."""
        self._guard = guard
        self._began_at = entry.position
        self._path = Path(entry.path)
        self._timezone = timezone
        self._layout: FileLayout | None = None
        self._group_names: list[object] = []
        self._end = entry.position
        self._first_seen: collections.deque[tuple[int, float]] = collections.deque()
        """(end, when): the rows before `end` have had a time since `when`."""
        self._stuck_since: float | None = None
        self._last_ns: int | None = None
        self._step_ns = 0
        self._skipped: list[int] = []

    @property
    def waiting(self) -> bool:
        """Whether rows have a time and have not been delivered."""
        return self.entry.position < self._end

    @property
    def retrying(self) -> bool:
        return self.waiting and self._stuck_since is not None and not self.stalled

    @property
    def has_regrown(self) -> bool:
        """Whether the file had been left before, and has had more spectra since."""
        return 0 < self._began_at < self.entry.position

    @property
    def notes(self) -> tuple[str, ...]:
        """The file's notes for the user, once its first spectrum has been read."""
        return self._layout.notes if self._layout and self.entry.position else ()

    def is_continued_at(self, time_ns: int) -> bool:
        """Whether there is no room for a spectrum between the last one read and `time_ns`."""
        return self._last_ns is not None and 0 < time_ns - self._last_ns < 1.5 * self._step_ns

    def read(self, now: float, finished: bool) -> ReaderItems:
        """Return the next batch of items. If the file is `finished`, incomplete rows are not waited for.

        Raises InputError if the whole file cannot be read just now.
        """
        self._guard.enter(self.entry)
        with open_unlocked(self._path, cache_datasets=True) as file, reading(self._path):
            if start_ns(file, self._path, self._timezone) != self.entry.start_ns:
                raise FileReplaced
            max_hole = MAX_HOLE_ROWS if finished or self._layout is None else BLOCK_ROWS
            layout = self._layout or self._describe(file)
            self._layout = layout
            end, _ = layout.clock.extent(file, self._end, max_hole, unchanging=self.entry.is_unchanged(now))
            if end > self._end:
                if self._first_seen:
                    self.entry.changed_at = now  # Over SMB, size and modification time may not show it.
                self._first_seen.append((end, now))
                self._end = end
            if not self.waiting:
                return self._check_end(file, layout) if finished else []
            # Until the first spectrum is complete, any table or attribute may be yet to come.
            group_names = [*file, *file.get("AddTraces", ())]
            if group_names != self._group_names or not self.entry.position:
                self._layout = layout = self._describe(file)
                self._group_names = group_names
            reader = SampleReader(file, layout.samples)
            return (
                [] if self._is_being_filled(reader, now) else self._take(file, layout, reader, now, finished)
            )

    def _is_being_filled(self, reader: SampleReader, now: float) -> bool:
        """Return whether this is an unfinished copy: it does not grow, and its end is blank."""
        entry = self.entry
        if not reader.is_filtered or entry.resized_at is not None or entry.is_unchanged(now):
            return False
        return self._age_s(now) < _RUNNING_COPY_S and is_blank_from(self._path)

    def _check_end(self, file: h5py.File, layout: FileLayout) -> ReaderItems:
        """Report a copy that was abandoned. Its times of zero look like the end of the data."""
        acquisition, bufs = self.entry.acquisition, layout.clock.stored.bufs
        rows = file[layout.samples].shape[0] * bufs
        if rows - self._end < bufs or acquisition.stalled_at == self._end or not is_blank_from(self._path):
            return []
        acquisition.stalled_at = self._end
        message = f"{self._path}: is blank after {self._end:,} of {rows:,} spectra, as a half-copied file is"
        return [self.entry.progress(), self._event(message)]

    def _describe(self, file: DatasetCachingFile) -> FileLayout:
        layout = describe(file, self._path, self._timezone)
        file.opened.clear()  # Rows must be read after their times, and not come from a cache.
        return dataclasses.replace(layout, run=self.entry.acquisition.run or layout.run)

    def _take(
        self, file: h5py.File, layout: FileLayout, reader: SampleReader, now: float, finished: bool
    ) -> ReaderItems:
        entry = self.entry
        size = max(reader.row_bytes, 0 if layout.positions is None else 4 * int(layout.positions[-1]))
        # After a crash, rows are read singly, so that the next crash names the one at fault.
        count = 1 if self._guard.has_crashed_in(entry) else min(max(_BATCH_BYTES // size, 1), _BATCH_SPECTRA)
        stop = min(self._end, entry.position + count)
        rows = layout.rows(file, entry.position, stop)
        row: SpectrumRow | None = None
        items: ReaderItems = []
        while entry.position < stop:
            try:
                self._guard.enter(entry, entry.position)
                with reading(self._path, f"spectrum {entry.position}"):
                    if row is None or row.seq < entry.position:
                        row = next(rows, None)
                    if row is None or row.seq > entry.position:
                        if not (finished or self._is_overtaken(layout, now)):
                            break
                        raise _NoTime(f"{self._path}: spectrum {entry.position}: it has no time")
                    if not self._is_due(layout, reader, row, now, finished):
                        self._stuck_since = None
                        break
                    spectrum = self._note_time(self._spectrum(layout, reader, row, now))
            except InputError as error:
                if not (isinstance(error, _NoTime) or self._gives_up(now)):
                    break
                if not self._has_readable_row_later(file, layout, reader, now):
                    items += self._stall(str(error), now)
                    break
                items += self._skip(layout, str(error))
                rows, row = layout.rows(file, entry.position, stop), None
            else:
                self._stuck_since, entry.reported = None, False
                items += [self._advance(layout), spectrum]
        self._guard.heartbeat((entry.name, WHOLE_FILE))
        return items

    def _spectrum(self, layout: FileLayout, reader: SampleReader, row: SpectrumRow, now: float) -> Spectrum:
        spectrum = layout.fetch(reader, row)()
        # Without compression, only this check separates real samples from the zeros of an unfinished copy.
        may_be_copy = self.entry.resized_at is None and now - self.entry.changed_at < _STALLED_COPY_S
        if may_be_copy and not spectrum.samples[-1]:
            end = reader.uncompressed_end(row.seq)
            if end is not None and is_blank_from(self._path, end):
                raise InputError(f"{self._path}: spectrum {row.seq}: the file is blank from here on")
        return spectrum

    def _has_readable_row_later(
        self, file: h5py.File, layout: FileLayout, reader: SampleReader, now: float
    ) -> bool:
        """Return whether the damage ends. If not, the rest of a copy may still come."""
        first, last = self.entry.position, self._end - 1
        later = {min(first + 2**power, last) for power in range((last - first).bit_length() + 1)}
        for seq in sorted(later - {first}):
            with contextlib.suppress(InputError), reading(self._path):
                self._guard.enter(self.entry, seq)
                for row in layout.rows(file, seq, seq + 1):
                    if reader.written(seq) is not WriteState.NO:
                        self._spectrum(layout, reader, row, now)
                        return True
        return False

    def _is_due(
        self, layout: FileLayout, reader: SampleReader, row: SpectrumRow, now: float, finished: bool
    ) -> bool:
        """Whether the row is complete, or what it lacks can no longer be expected."""
        samples = reader.written(row.seq)
        state = min(samples, row.written, WriteState.YES if row.seq else layout.scale_written)
        if state is WriteState.YES:
            return True
        if samples is WriteState.NO:
            later = range(self._end - 1, row.seq, -1)
            lost = finished or self._is_overtaken(layout, now)
            return lost and any(reader.written(seq) is not WriteState.NO for seq in later)
        if samples is not WriteState.YES and self._end == 1 and layout.clock.first_may_be_zero:
            return False  # Zero time and zero samples: the file has only been laid out.
        if finished or self._is_overtaken(layout, now):
            return True
        if state is WriteState.PERHAPS:
            return self._age_s(now) >= _ZERO_ROW_WAIT_S
        return now - self.entry.changed_at >= max(FLUSH_WAIT_S, 3 * layout.duration_s)

    def _is_overtaken(self, layout: FileLayout, now: float) -> bool:
        """Whether the writer has long gone on, by more than a whole write."""
        bufs = layout.clock.stored.bufs
        return (self._end - 1) // bufs > self.entry.position // bufs + 1 and self._age_s(now) >= FLUSH_WAIT_S

    def _age_s(self, now: float) -> float:
        """How long the next row has been known."""
        self._forget_delivered()
        return now - self._first_seen[0][1]

    def _forget_delivered(self) -> None:
        while len(self._first_seen) > 1 and self._first_seen[0][0] <= self.entry.position:
            self._first_seen.popleft()

    def _note_time(self, spectrum: Spectrum) -> Spectrum:
        step_ns = 0 if self._last_ns is None else spectrum.time_ns - self._last_ns
        duration_ns = round(spectrum.duration_s * 1e9)
        self._last_ns, self._step_ns = spectrum.time_ns, min(max(step_ns, duration_ns), 4 * duration_ns // 3)
        self._forget_delivered()
        return spectrum

    def _gives_up(self, now: float) -> bool:
        """Return whether an error has lasted long enough. A read that met a write succeeds next time."""
        if self._stuck_since is None:
            self._stuck_since = now
        if self.entry.is_unchanged(now):
            return now - self._stuck_since >= RETRY_S
        # A file that changes and does not grow is being filled in, perhaps in any order.
        return now - self._stuck_since >= FLUSH_WAIT_S and (self.entry.resized_at or 0) > self._stuck_since

    def _advance(self, layout: FileLayout) -> FileProgress:
        acquisition = self.entry.acquisition
        acquisition.rows += 1
        acquisition.run, self.stalled = layout.run, False
        return self.entry.progress()

    def _skip(self, layout: FileLayout, problem: str) -> ReaderItems:
        self._skipped.append(self.entry.position)
        if len(self._skipped) > _REPORTED_SINGLY:
            return [self._advance(layout)]
        more = "; any more are counted when the file ends" if len(self._skipped) == _REPORTED_SINGLY else ""
        return [self._advance(layout), self._event(f"{problem}. It is left out{more}")]

    def _stall(self, problem: str, now: float) -> ReaderItems:
        self.stalled = True
        acquisition = self.entry.acquisition
        if acquisition.stalled_at == acquisition.rows or not self.entry.is_unchanged(now):
            return []
        acquisition.stalled_at = acquisition.rows
        waiting = (
            f"The last {self._end - acquisition.rows:,} of {self._end:,} spectra wait for the file to change"
        )
        return [self.entry.progress(), self._event(f"{problem}. {waiting}")]

    def finish(self) -> list[Event]:
        """Return an event for the lost spectra that have not been reported yet."""
        acquisition = self.entry.acquisition
        unread = range(acquisition.rows, self._end)
        if len(self._skipped) <= _REPORTED_SINGLY and (
            not unread or acquisition.stalled_at == acquisition.rows
        ):
            return []
        acquisition.stalled_at = acquisition.rows
        lost = [*self._skipped, *unread]
        count = f"{len(lost):,} of {self._end:,} spectra were incomplete or damaged"
        return [self._event(f"{self._path}: {count} ({row_ranges(lost)})")]

    def _event(self, message: str) -> Event:
        return Event("bad_file", time.time_ns(), message, {"path": self.entry.path})
