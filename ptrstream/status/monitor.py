"""Follow the state of the running daemon. The engine's thread reports to it, and the event loop reads it."""

import asyncio
import math
import threading
import time
from collections import Counter
from collections.abc import Callable

from ptrstream.config import Config
from ptrstream.config.affects import Affects, settings_differ
from ptrstream.model import Event, Result
from ptrstream.status.heartbeat import INTERVAL_S, Heartbeat, write_heartbeat
from ptrstream.status.report import StatusReport, read_report

_READ_TIMEOUT_S = 5.0
_MAX_EVENT_TYPES = 200


class StatusMonitor:
    """Counts spectra and events, and holds the present problems and warnings. Any thread may call it."""

    def __init__(self, config: Config, say: Callable[[str], object] = lambda _: None) -> None:
        """`say` is called with each new warning that comes through `warn`."""
        self._config = config
        self._say = say
        self._started_s = time.monotonic()
        self._lock = threading.Lock()
        self._spectra = 0
        self._stored_s: float | None = None
        self._lag_s: float | None = None
        self._events: Counter[str] = Counter()
        self._problems: dict[str, str] = {}
        self._warnings: dict[str, str] = {}
        self._reading: asyncio.Future[StatusReport] | None = None

    @property
    def config(self) -> Config:
        return self._config

    @config.setter
    def config(self, new: Config) -> None:
        """Take a new config, and forget the problems of the parts that it restarts.

        The old part will never report that its problem is over, and the new one reports its own.
        """
        old, self._config = self._config, new
        with self._lock:
            if settings_differ(old, new, Affects.SINKS):
                self._problems = {key: text for key, text in self._problems.items() if key == "disk"}
            if settings_differ(old, new, Affects.OUTSIDE | Affects.SOURCE):
                self._warnings = {key: text for key, text in self._warnings.items() if key == "web"}

    def on_result(self, result: Result) -> None:
        """Note that a result has been stored."""
        lag_s = (time.time_ns() - result.time_ns) / 1e9 - result.duration_s
        with self._lock:
            self._spectra += 1
            self._stored_s, self._lag_s = time.monotonic(), lag_s if math.isfinite(lag_s) else None

    def on_event(self, event: Event) -> None:
        """Count an event. Some types also begin or end a problem or a warning."""
        with self._lock:
            if event.type in self._events or len(self._events) < _MAX_EVENT_TYPES:
                self._events[event.type] += 1
            match event.type:
                case "disk_full":
                    self._problems["disk"] = event.message
                case "disk_ok":
                    self._problems.pop("disk", None)
                case "sink_down":
                    self._problems[f"sink {event.data.get('sink')}"] = event.message
                case "sink_up":
                    self._problems.pop(f"sink {event.data.get('sink')}", None)
                case "mqtt_down":
                    self._warnings[f"mqtt {event.data.get('url')}"] = event.message
                case "mqtt_up":
                    self._warnings.pop(f"mqtt {event.data.get('url')}", None)

    def warn(self, subject: str, text: str | None) -> None:
        """Show `text` in reports until it is replaced, or withdrawn with None."""
        with self._lock:
            before = self._warnings.pop(subject, None)
            if text is not None:
                self._warnings[subject] = text
        if text is not None and text != before:
            self._say(f"{subject}: {text}")

    def heartbeat(self) -> Heartbeat:
        """Return the present state of the daemon."""
        with self._lock:
            now_s = time.monotonic()
            return Heartbeat(
                time_ns=time.time_ns(),
                uptime_s=now_s - self._started_s,
                spectra=self._spectra,
                silence_s=None if self._stored_s is None else now_s - self._stored_s,
                lag_s=self._lag_s,
                events=dict(self._events),
                problems=dict(self._problems),
                warnings=dict(self._warnings),
            )

    async def write_heartbeats(self) -> None:
        """Write the heartbeat to the store's folder every few seconds, until cancelled."""
        while True:
            await asyncio.to_thread(write_heartbeat, self.config.store.path, self.heartbeat())
            await asyncio.sleep(INTERVAL_S)

    async def report(self) -> StatusReport:
        """Return the status report.

        Callers that ask at the same time share one read, so a disk that hangs blocks only one thread.
        """
        if self._reading is None or self._reading.done():
            self._reading = asyncio.ensure_future(
                asyncio.to_thread(read_report, self.config, self.heartbeat())
            )
        try:
            return await asyncio.wait_for(asyncio.shield(self._reading), _READ_TIMEOUT_S)
        except TimeoutError:
            return StatusReport(self.config.instrument.name, True, ["the store's disk does not answer"])
