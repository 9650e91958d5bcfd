"""Keep a reserve of free space on the disk of the store."""

import shutil
from pathlib import Path

from ptrstream.store.database import StoreUnwritable

_RESERVE_BYTES = 64_000_000
_RESERVE_SHARE = 0.1
"""On a small disk, the reserve is only this share of its size."""
_RESUME_FACTOR = 1.5
"""After a pause more space is needed, so that the daemon does not stop and start all the time."""
_PAGE_BYTES = 4096


def require_room(file: Path, *, paused: bool) -> None:
    """Raise `StoreUnwritable` if only the reserve is free. `paused` says that writing has stopped before.

    Results stop before the disk is full, because alarms, sinks and even deleting need space to write.
    """
    free, reserve = _free_and_reserve_bytes(file)
    if free < reserve * (_RESUME_FACTOR if paused else 1):
        raise StoreUnwritable(f"{file}: the disk is full ({free / 1e6:.1f} MB left)", full=True)


def log_pages(file: Path) -> int:
    """Return to how many pages SQLite's write-ahead log may grow.

    The log can be emptied only while its pages fit into the reserve.
    """
    return max(int(_free_and_reserve_bytes(file)[1] / 4 / _PAGE_BYTES), 16)


def _free_and_reserve_bytes(file: Path) -> tuple[float, float]:
    try:
        total, _, free = shutil.disk_usage(file.parent)
    except OSError:
        total = free = 0
    # Some file systems give no sizes. A write that fails there still makes the daemon pause.
    return (free, min(_RESERVE_BYTES, _RESERVE_SHARE * total)) if total else (float("inf"), _RESERVE_BYTES)
