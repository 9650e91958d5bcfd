"""Messages on standard error: one plain line for each thing, and no floods."""

import contextlib
import os
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import Event

_REPEAT_S = 3_600.0
_BURST_LINES = 20
_REFILL_S = 300.0
_REMEMBERED = 1_000
_MAX_CHARACTERS = 2_000


def say(text: str) -> None:
    """Write one line to standard error."""
    # A closed terminal or pipe must not end a run. One write keeps the lines of two threads apart.
    with contextlib.suppress(OSError, ValueError):
        print(f"{one_line(text)}\n", end="", file=sys.stderr, flush=True)


def log(text: str) -> None:
    """Write a line of an unattended command, with the time in UTC unless systemd's journal adds one."""
    say(text if _to_journal() else f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {text}")


def _to_journal() -> bool:
    """Return whether standard error goes to the journal. The variable alone may have been inherited."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except OSError, ValueError, AttributeError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


@dataclass(slots=True)
class _Allowance:
    """How many more lines one type of event may write. The number grows back slowly, to limit floods."""

    at_s: float
    lines: float = _BURST_LINES
    withheld: int = 0
    announced: bool = False


class EventLog:
    """Passes events on as text: a repeat at most once an hour, and only so many of one type."""

    def __init__(self, write: Callable[[str], object], clock: Callable[[], float] = time.monotonic) -> None:
        self._write = write
        self._clock = clock
        self._lock = threading.Lock()
        self._last_said: OrderedDict[int, tuple[int, float]] = OrderedDict()
        self._allowances: OrderedDict[str, _Allowance] = OrderedDict()

    def __call__(self, event: Event) -> None:
        if event.type == "peak_shape":
            return
        with self._lock:
            line = self._line(event, self._clock())
            for memory in (self._last_said, self._allowances):
                if len(memory) > _REMEMBERED:
                    memory.popitem(last=False)
        if line:
            self._write(line)

    def _line(self, event: Event, now_s: float) -> str | None:
        subject, text = _subject(event), hash((event.type, event.message))
        said, said_s = self._last_said.get(subject, (None, 0.0))
        if said == text and now_s - said_s < _REPEAT_S:
            return None
        # A busy day of plumes must not use up the lines of a fault.
        kind = f"alarm {event.data.get('rule')}" if event.type == "alarm" else event.type
        allowance = self._allowances.setdefault(kind, _Allowance(now_s))
        allowance.lines = min(allowance.lines + (now_s - allowance.at_s) / _REFILL_S, _BURST_LINES)
        allowance.at_s = now_s
        allowance.announced &= allowance.lines < _BURST_LINES
        if allowance.lines < 1:
            allowance.withheld += 1
            self._last_said.pop(subject, None)
            announced, allowance.announced = allowance.announced, True
            return None if announced else f"{kind}: more of these follow; most go to the store only"
        allowance.lines -= 1
        self._last_said[subject] = text, now_s
        withheld, allowance.withheld = allowance.withheld, 0
        cut = "..." if len(event.message) > _MAX_CHARACTERS else ""
        more = f" (and {withheld} before it in the store only)" if withheld else ""
        if event.type == "alarm":
            kind += f" {event.data.get('state')}{' late' if event.data.get('late') else ''}"
        return f"{kind}: {event.message[:_MAX_CHARACTERS]}{cut}{more}"


def _subject(event: Event) -> int:
    """Return a key for the thing that an event is about, such as one sink or one alarm.

    A line is a repeat only if it equals the last line on its subject. So "down, up, down" is written in
    full, and the last line about a thing always gives its present state.
    """
    if event.type in ("note", "notice"):
        return hash(event.message)
    if event.type == "alarm":
        return hash((event.data.get("id"), event.data.get("state")))
    if event.type.partition("_")[0] in ("zero", "calibration", "plume"):
        # Each is a new event, even if its text is the same.
        return hash((event.type, event.time_ns))
    return hash(
        (event.type.partition("_")[0], *(str(event.data.get(key)) for key in ("sink", "path", "url")))
    )
