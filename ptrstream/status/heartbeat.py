"""What only the running daemon knows. It is kept in a file beside the store, for ``ptrstream status``."""

import contextlib
import json
import os
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ptrstream.store.database import store_file
from ptrstream.store.lock import has_daemon

INTERVAL_S = 2.0
_STALE_S = 30.0
"""A heartbeat that is older than this means that the daemon hangs."""
_FILE_NAME = "status.json"
_BLOCK_BYTES = 4096
_MAX_BYTES = 1 << 20
_READ_TRIES = 3
_READ_PAUSE_S = 0.02


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """The state of the daemon at one moment. The names of the fields are the keys of the file.

    Durations come from the monotonic clock, so that setting the computer's clock raises no alarm.
    """

    time_ns: int
    uptime_s: float | None
    spectra: int | None
    silence_s: float | None = None
    """The time since the last spectrum was stored."""
    lag_s: float | None = None
    """The time from the end of that spectrum, by the instrument's clock, until it was stored."""
    events: dict[str, int] = field(default_factory=dict)
    """The number of events of each type since the start."""
    problems: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    """The key of a problem or a warning is its subject, such as ``disk``."""


def write_heartbeat(store: Path, heartbeat: Heartbeat) -> None:
    """Write the heartbeat beside the store. A failure is ignored.

    The file is overwritten in place. That needs no free space, and Windows cannot replace a file that
    another program is reading.
    """
    text = json.dumps(asdict(heartbeat)).encode("ascii")
    with contextlib.suppress(OSError):
        flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(_heartbeat_file(store), flags, 0o644), "wb") as file:
            file.write(text.ljust(max(_BLOCK_BYTES, os.fstat(file.fileno()).st_size)))


def current_heartbeat(store: Path) -> Heartbeat | None:
    """Return the heartbeat of the daemon on `store`, from another process; None if no daemon runs."""
    if not has_daemon(store):
        return None
    heartbeat = _read_heartbeat(store)
    if heartbeat is None or abs(time.time_ns() - heartbeat.time_ns) > _STALE_S * 1e9:
        problem = "a daemon holds the store but gives no sign of life: it is starting, or it hangs"
        return Heartbeat(time.time_ns(), None, None, problems={"heartbeat": problem})
    return heartbeat


def _read_heartbeat(store: Path) -> Heartbeat | None:
    # The daemon may be in the middle of writing the file.
    for _ in range(_READ_TRIES):
        try:
            with _heartbeat_file(store).open("rb") as file:
                return Heartbeat(**json.loads(file.read(_MAX_BYTES)))
        except OSError:
            break
        except ValueError, TypeError:
            time.sleep(_READ_PAUSE_S)
    return None


def _heartbeat_file(store: Path) -> Path:
    return store_file(store).with_name(_FILE_NAME)
