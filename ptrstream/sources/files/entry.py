"""What is known of one file in the watched folder."""

from __future__ import annotations

import os
from dataclasses import dataclass, field

from ptrstream.sources.files.journal import Mark

PATIENCE_S = 5.0
"""How long a writer is given to flush what it owes."""
RETRY_S = 1.0
"""How long an error must last, in a file that does not change, before it is believed."""


def signature_of(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass(slots=True, eq=False)
class Acquisition:
    """Known by the time of its first spectrum, and shared by every name and copy of a file."""

    start_ns: int = 0
    run: str = ""
    """Fixed by the first spectrum delivered, since the store tells spectra apart by it."""
    rows: int = 0
    ignored: bool = False
    stalled_at: int = -1
    home: Entry | None = None


@dataclass(slots=True, eq=False)
class Entry:
    """Times are of the monotonic clock."""

    path: str
    name: str
    """As in `Mark.path`."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    order_ns: int = 0
    signature: tuple[int, int] | None = None
    changed_at: float = 0.0
    resized_at: float | None = None
    queued_at: float = 0.0
    failing_since: float | None = None
    retry_at: float = 0.0
    resting: bool = False
    reported: bool = False
    unverified: bool = False
    """It was left in an earlier run, and has not been opened in this one."""
    dropped: bool = False
    """It lives on under another name."""

    def __lt__(self, other: Entry) -> bool:
        return (self.order_ns, self.path) < (other.order_ns, other.path)

    @property
    def start_ns(self) -> int:
        return self.acquisition.start_ns

    @property
    def position(self) -> int:
        return self.acquisition.rows

    def refresh(self, now: float) -> bool:
        """Whether size or modification time have changed."""
        before, self.signature = self.signature, signature_of(self.path)
        if self.signature != before:
            self.changed_at = now
            if before and self.signature and before[0] != self.signature[0]:
                self.resized_at = now
        return self.signature != before

    def is_still(self, now: float) -> bool:
        return now - self.changed_at >= PATIENCE_S

    def mark(self) -> Mark:
        size, mtime_ns = (self.signature or (0, 0)) if self.resting else (-1, 0)
        a = self.acquisition
        return Mark(
            self.name, a.start_ns, a.run, a.rows, size, mtime_ns, a.ignored, self.reported, a.stalled_at
        )
