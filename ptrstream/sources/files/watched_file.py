"""What is known about one file in the watched folder."""

import os
from dataclasses import dataclass, field

from ptrstream.sources.files.journal import FileProgress

FLUSH_WAIT_S = 5.0
"""How long a writer is given to flush its data."""
RETRY_S = 1.0
"""How long an error must last, in a file that does not change, before it counts as damage."""


def signature_of(path: str) -> tuple[int, int] | None:
    """Return a file's size and modification time, or None if it cannot be reached."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass(slots=True, eq=False)
class Acquisition:
    """One recording. It is recognised by its start time, and all names and copies of its file share it."""

    start_ns: int = 0
    run: str = ""
    """The run's name. The first spectrum fixes it, since the store identifies spectra by it."""
    rows: int = 0
    """How many rows have been read."""
    ignored: bool = False
    stalled_at: int = -1
    main_file: WatchedFile | None = None
    """The file under whose name it is known."""


@dataclass(slots=True, eq=False)
class WatchedFile:
    """One file in the folder. The times that end in ``_at`` or ``_since`` are monotonic seconds."""

    path: str
    name: str
    """The same as `FileProgress.path`."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    order_ns: int = 0
    signature: tuple[int, int] | None = None
    changed_at: float = 0.0
    resized_at: float | None = None
    queued_at: float = 0.0
    failing_since: float | None = None
    retry_at: float = 0.0
    idle: bool = False
    """Whether it is left alone until it changes."""
    reported: bool = False
    unverified: bool = False
    """It was left in an earlier run, and has not been opened in this one."""
    dropped: bool = False
    """Whether it has been renamed, so that another entry stands for it."""

    def __lt__(self, other: WatchedFile) -> bool:
        return (self.order_ns, self.path) < (other.order_ns, other.path)

    @property
    def start_ns(self) -> int:
        return self.acquisition.start_ns

    @property
    def position(self) -> int:
        return self.acquisition.rows

    def refresh(self, now: float) -> bool:
        """Look at the file again, and return whether its size or modification time has changed."""
        before, self.signature = self.signature, signature_of(self.path)
        if self.signature != before:
            self.changed_at = now
            if before and self.signature and before[0] != self.signature[0]:
                self.resized_at = now
        return self.signature != before

    def is_unchanged(self, now: float) -> bool:
        """Return whether the file has not changed for `FLUSH_WAIT_S`."""
        return now - self.changed_at >= FLUSH_WAIT_S

    def progress(self) -> FileProgress:
        """Return the file's state, for the journal."""
        size, mtime_ns = (self.signature or (0, 0)) if self.idle else (-1, 0)
        a = self.acquisition
        return FileProgress(
            self.name, a.start_ns, a.run, a.rows, size, mtime_ns, a.ignored, self.reported, a.stalled_at
        )
