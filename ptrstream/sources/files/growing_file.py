"""One file that another process may still be writing, without SWMR."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import time
from datetime import tzinfo
from pathlib import Path

import h5py

from ptrstream.formats.hdf5.access import Glance, open_unlocked, reading
from ptrstream.formats.hdf5.chunks import SampleReader, Written
from ptrstream.formats.hdf5.half_copy import is_blank_from
from ptrstream.formats.hdf5.layout import BLOCK_ROWS, MAX_HOLE_ROWS, Layout, Row
from ptrstream.formats.hdf5.vendors import describe, start_ns
from ptrstream.formats.spectrum_file import row_ranges
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.sources.files.entry import PATIENCE_S, RETRY_S, Entry
from ptrstream.sources.files.hazards import WHOLE_FILE, Guard
from ptrstream.sources.files.journal import Items, Mark

_BATCH_BYTES = 8 * 2**20
_BATCH_SPECTRA = 64
_DOUBT_S = 1.0
"""How long a row of zeros is given to turn into something else."""
_RUNNING_COPY_S = 60.0
_STALLED_COPY_S = 600.0
_ROWS_TOLD_SINGLY = 5


class Replaced(Exception):
    """The path now holds another acquisition."""


class _NoTime(InputError):
    """The row has been waited for already."""


class GrowingFile:
    """Each `read` opens the file, takes the spectra that are complete by now, and closes it again."""

    def __init__(self, entry: Entry, timezone: tzinfo | None, guard: Guard) -> None:
        self.entry = entry
        self.stalled = False
        """Whether the next row cannot be read, and no later one either."""
        self._guard = guard
        self._began_at = entry.position
        self._path = Path(entry.path)
        self._timezone = timezone
        self._layout: Layout | None = None
        self._outline: list[object] = []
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
        return self._layout.notes if self._layout and self.entry.position else ()

    def is_continued_at(self, time_ns: int) -> bool:
        """Whether there is no room for a spectrum between the last one read and `time_ns`."""
        return self._last_ns is not None and 0 < time_ns - self._last_ns < 1.5 * self._step_ns

    def read(self, now: float, finished: bool) -> Items:
        """With `finished`, nothing more is expected and so nothing is waited for.

        Raises InputError if the file as a whole cannot be read just now.
        """
        self._guard.enter(self.entry)
        with open_unlocked(self._path, glance=True) as file, reading(self._path):
            if start_ns(file, self._path, self._timezone) != self.entry.start_ns:
                raise Replaced
            max_hole = MAX_HOLE_ROWS if finished or self._layout is None else BLOCK_ROWS
            layout = self._layout or self._describe(file)
            self._layout = layout
            end, _ = layout.clock.extent(file, self._end, max_hole, settled=self.entry.is_still(now))
            if end > self._end:
                if self._first_seen:
                    self.entry.changed_at = now  # Over SMB, size and modification time may not show it.
                self._first_seen.append((end, now))
                self._end = end
            if not self.waiting:
                return self._check_end(file, layout) if finished else []
            # Until the first spectrum is complete, any table or attribute may be yet to come.
            outline = [*file, *file.get("AddTraces", ())]
            if outline != self._outline or not self.entry.position:
                self._layout = layout = self._describe(file)
                self._outline = outline
            reader = SampleReader(file, layout.samples)
            return (
                [] if self._is_being_filled(reader, now) else self._take(file, layout, reader, now, finished)
            )

    def _is_being_filled(self, reader: SampleReader, now: float) -> bool:
        """A writer of compressed spectra makes a file grow. A copy may be given its full size first."""
        entry = self.entry
        if not reader.is_filtered or entry.resized_at is not None or entry.is_still(now):
            return False
        return self._age_s(now) < _RUNNING_COPY_S and is_blank_from(self._path)

    def _check_end(self, file: h5py.File, layout: Layout) -> Items:
        """In a copy that was given up, times that are still zero look like the end of the data."""
        acquisition, bufs = self.entry.acquisition, layout.clock.series.bufs
        rows = file[layout.samples].shape[0] * bufs
        if rows - self._end < bufs or acquisition.stalled_at == self._end or not is_blank_from(self._path):
            return []
        acquisition.stalled_at = self._end
        message = f"{self._path}: is blank after {self._end:,} of {rows:,} spectra, as a half-copied file is"
        return [self.entry.mark(), self._event(message)]

    def _describe(self, file: Glance) -> Layout:
        layout = describe(file, self._path, self._timezone)
        file.opened.clear()  # Rows must be read after their times, and not come from a cache.
        return dataclasses.replace(layout, run=self.entry.acquisition.run or layout.run)

    def _take(
        self, file: h5py.File, layout: Layout, reader: SampleReader, now: float, finished: bool
    ) -> Items:
        entry = self.entry
        size = max(reader.row_bytes, 0 if layout.positions is None else 4 * int(layout.positions[-1]))
        # After a crash, rows are read singly, so that the next crash names the one at fault.
        count = 1 if self._guard.suspects(entry) else min(max(_BATCH_BYTES // size, 1), _BATCH_SPECTRA)
        stop = min(self._end, entry.position + count)
        rows = layout.rows(file, entry.position, stop)
        row: Row | None = None
        items: Items = []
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
                if not self._has_sound_row_later(file, layout, reader, now):
                    items += self._stall(str(error), now)
                    break
                items += self._skip(layout, str(error))
                rows, row = layout.rows(file, entry.position, stop), None
            else:
                self._stuck_since, entry.reported = None, False
                items += [self._pass(layout), spectrum]
        self._guard.tell((entry.name, WHOLE_FILE))
        return items

    def _spectrum(self, layout: Layout, reader: SampleReader, row: Row, now: float) -> Spectrum:
        spectrum = layout.fetch(reader, row)()
        # Without compression nothing else tells samples from the zeros of a copy at its full size.
        may_be_copy = self.entry.resized_at is None and now - self.entry.changed_at < _STALLED_COPY_S
        if may_be_copy and not spectrum.samples[-1]:
            end = reader.plain_end(row.seq)
            if end is not None and is_blank_from(self._path, end):
                raise InputError(f"{self._path}: spectrum {row.seq}: the file is blank from here on")
        return spectrum

    def _has_sound_row_later(self, file: h5py.File, layout: Layout, reader: SampleReader, now: float) -> bool:
        """Damage is passed only with proof that it ends: the rest of a copy may be yet to come."""
        first, last = self.entry.position, self._end - 1
        later = {min(first + 2**power, last) for power in range((last - first).bit_length() + 1)}
        for seq in sorted(later - {first}):
            with contextlib.suppress(InputError), reading(self._path):
                self._guard.enter(self.entry, seq)
                for row in layout.rows(file, seq, seq + 1):
                    if reader.written(seq) is not Written.NO:
                        self._spectrum(layout, reader, row, now)
                        return True
        return False

    def _is_due(self, layout: Layout, reader: SampleReader, row: Row, now: float, finished: bool) -> bool:
        """Whether the row is complete, or what it lacks can no longer be expected."""
        samples = reader.written(row.seq)
        state = min(samples, row.written, Written.YES if row.seq else layout.basis)
        if state is Written.YES:
            return True
        if samples is Written.NO:
            later = range(self._end - 1, row.seq, -1)
            lost = finished or self._is_overtaken(layout, now)
            return lost and any(reader.written(seq) is not Written.NO for seq in later)
        if samples is not Written.YES and self._end == 1 and layout.clock.first_may_be_zero:
            return False  # Zero time and zero samples: the file has only been laid out.
        if finished or self._is_overtaken(layout, now):
            return True
        if state is Written.PERHAPS:
            return self._age_s(now) >= _DOUBT_S
        return now - self.entry.changed_at >= max(PATIENCE_S, 3 * layout.duration_s)

    def _is_overtaken(self, layout: Layout, now: float) -> bool:
        """Whether the writer has long gone on, by more than a whole write."""
        bufs = layout.clock.series.bufs
        return (self._end - 1) // bufs > self.entry.position // bufs + 1 and self._age_s(now) >= PATIENCE_S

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
        """A read torn by the writer succeeds at the next try; damage stays."""
        if self._stuck_since is None:
            self._stuck_since = now
        if self.entry.is_still(now):
            return now - self._stuck_since >= RETRY_S
        # A file that changes and does not grow is being filled in, perhaps in any order.
        return now - self._stuck_since >= PATIENCE_S and (self.entry.resized_at or 0) > self._stuck_since

    def _pass(self, layout: Layout) -> Mark:
        acquisition = self.entry.acquisition
        acquisition.rows += 1
        acquisition.run, self.stalled = layout.run, False
        return self.entry.mark()

    def _skip(self, layout: Layout, problem: str) -> Items:
        self._skipped.append(self.entry.position)
        if len(self._skipped) > _ROWS_TOLD_SINGLY:
            return [self._pass(layout)]
        more = "; any more are counted when the file ends" if len(self._skipped) == _ROWS_TOLD_SINGLY else ""
        return [self._pass(layout), self._event(f"{problem}. It is left out{more}")]

    def _stall(self, problem: str, now: float) -> Items:
        self.stalled = True
        acquisition = self.entry.acquisition
        if acquisition.stalled_at == acquisition.rows or not self.entry.is_still(now):
            return []
        acquisition.stalled_at = acquisition.rows
        rest = (
            f"The last {self._end - acquisition.rows:,} of {self._end:,} spectra wait for the file to change"
        )
        return [self.entry.mark(), self._event(f"{problem}. {rest}")]

    def farewell(self) -> list[Event]:
        """What was lost beyond that which has been reported."""
        acquisition = self.entry.acquisition
        unread = range(acquisition.rows, self._end)
        if len(self._skipped) <= _ROWS_TOLD_SINGLY and (
            not unread or acquisition.stalled_at == acquisition.rows
        ):
            return []
        acquisition.stalled_at = acquisition.rows
        lost = [*self._skipped, *unread]
        count = f"{len(lost):,} of {self._end:,} spectra were incomplete or damaged"
        return [self._event(f"{self._path}: {count} ({row_ranges(lost)})")]

    def _event(self, message: str) -> Event:
        return Event("bad_file", time.time_ns(), message, {"path": self.entry.path})
