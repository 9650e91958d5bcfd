"""Read a file that can be read only when its writer has finished, such as RAW or mzML."""

import dataclasses
import time
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.readers import format_of
from ptrstream.formats.spectrum_file import DamagedSpectrum, SpectrumFile
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.sources.files.crashes import WHOLE_FILE, CrashGuard
from ptrstream.sources.files.growing_file import FileReplaced
from ptrstream.sources.files.journal import ReaderItems
from ptrstream.sources.files.watched_file import WatchedFile, signature_of

_BATCH_POINTS = 500_000
_BATCH_SPECTRA = 64
_REPORTED_SINGLY = 5


class CompleteFile:
    """This has the methods of `GrowingFile`. The file stays open between reads, as opening is slow."""

    stalled = retrying = has_regrown = False

    def __init__(self, entry: WatchedFile, timezone: tzinfo | None, guard: CrashGuard) -> None:
        self.entry = entry
        self.waiting = True
        self.notes: tuple[str, ...] = ()
        self._timezone = timezone
        self._guard = guard
        self._file: SpectrumFile | None = None
        self._signature = entry.signature
        self._skipped = 0

    def is_continued_at(self, time_ns: int) -> bool:
        """Return whether the next file may begin. A complete file gets no more spectra."""
        return not self.waiting

    def read(self, now: float, finished: bool) -> ReaderItems:
        """Return the next batch of items. Raises InputError if the whole file cannot be read just now."""
        entry = self.entry
        if entry.signature != self._signature:
            self._close()
            self._signature, self.waiting = entry.signature, entry.signature is not None or self.waiting
        if not self.waiting or not entry.is_unchanged(now):
            return []
        self._guard.enter(entry)
        file = self._file = self._file or format_of(entry.path).open(Path(entry.path), self._timezone)
        if file.start_ns != entry.start_ns:
            self._close()
            raise FileReplaced
        self.notes = file.notes
        batch = self._batch(file)
        self._guard.heartbeat((entry.name, WHOLE_FILE))
        if signature_of(entry.path) != self._signature:
            return []  # The writer had only paused.
        items = [item for spectrum in batch for item in self._advance(spectrum)]
        if entry.position >= len(file):
            if self._skipped > _REPORTED_SINGLY:
                items.append(self._event(f"{entry.path}: {self._skipped:,} of {len(file):,} were damaged"))
            self.waiting, self._skipped = False, 0
            self._close()
        return items

    def _batch(self, file: SpectrumFile) -> list[Spectrum | DamagedSpectrum]:
        entry, points = self.entry, 0
        # After a crash, scans are read singly, so that the next crash names the one at fault.
        count = 1 if self._guard.has_crashed_in(entry) else _BATCH_SPECTRA
        batch: list[Spectrum | DamagedSpectrum] = []
        for seq in range(entry.position, min(entry.position + count, len(file))):
            try:
                self._guard.enter(entry, seq)
                batch.append(spectrum := file.read(seq))
            except InputError as error:
                batch.append(spectrum := DamagedSpectrum(seq, error))
            points += len(spectrum.samples) if isinstance(spectrum, Spectrum) else 0
            if points >= _BATCH_POINTS:
                break
        return batch

    def _advance(self, spectrum: Spectrum | DamagedSpectrum) -> ReaderItems:
        acquisition = self.entry.acquisition
        acquisition.rows += 1
        self.entry.reported = False
        if isinstance(spectrum, Spectrum):
            acquisition.run = acquisition.run or spectrum.run
            return [self.entry.progress(), dataclasses.replace(spectrum, run=acquisition.run)]
        self._skipped += 1
        if self._skipped > _REPORTED_SINGLY:
            return [self.entry.progress()]
        return [self.entry.progress(), self._event(f"{spectrum.error}. It is left out")]

    def finish(self) -> list[Event]:
        """Close the file. All damage has been reported already."""
        self._close()
        return []

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _event(self, message: str) -> Event:
        return Event("bad_file", time.time_ns(), message, {"path": self.entry.path})
