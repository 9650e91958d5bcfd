"""The events that a `Follower` reports to the user, without repeating itself."""

import contextlib
import time
from typing import NamedTuple

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event
from ptrstream.sinks.delivery.task import RecordEvent
from ptrstream.store.database import StoreError

REFUSAL_REPORT_S = 600.0
"""The least time between two reports of refusals."""


def kind_of_failure(cause: str) -> str:
    """Sort the cause of an outage, so that each kind is reported once.

    A new HTTP status is reported, such as a bad token once the link is back. A new network error is not.
    """
    return cause.partition(":")[0] if cause.startswith(("HTTP", "TLS", "login")) else "network"


class _Refusals(NamedTuple):
    """The refused batches that have yet to be reported."""

    batches: int
    first_ns: int
    last_ns: int
    cause: str


class SinkReports:
    """Reports the outages, the refusals and the notices of one sink."""

    def __init__(self, sink_name: str, record_event: RecordEvent | None) -> None:
        self._name = sink_name
        self._record_event = record_event
        self._failing_workers: set[object] = set()
        self._reported_causes: set[str] = set()
        self._refusals: _Refusals | None = None
        self._refusals_due_at = time.monotonic()
        self._notices: list[str] = []
        self._reported_notices: set[str] = set()

    async def down(self, worker: object, cause: str) -> None:
        """Report that a worker cannot send, unless this outage has had that kind of cause before."""
        self._failing_workers.add(worker)
        if (kind := kind_of_failure(cause)) not in self._reported_causes:
            self._reported_causes.add(kind)
            await self._report("sink_down", f"takes no data ({cause}); results wait in the store, retrying")

    async def up(self, worker: object) -> None:
        """Note that a worker can send. The end of an outage is reported when both workers can."""
        self._failing_workers.discard(worker)
        if self._reported_causes and not self._failing_workers:
            self._reported_causes.clear()
            await self._report("sink_up", "answers again; sending current values, then what it has missed")

    def notice(self, text: str) -> None:
        """Queue a message that is to be shown once. This may be called on any thread, and for every row."""
        if text not in self._reported_notices and text not in self._notices:
            self._notices.append(text)

    def refused(self, times_ns: list[int], cause: str) -> None:
        """Add a refused batch to the next report. `times_ns` are those of its first and its last row."""
        count = 1
        if earlier := self._refusals:
            count, times_ns = earlier.batches + 1, [*times_ns, earlier.first_ns, earlier.last_ns]
        if times_ns:
            self._refusals = _Refusals(count, min(times_ns), max(times_ns), cause)

    async def flush(self, *, last: bool = False) -> None:
        """Report the queued notices, and the refusals if they are due or this is the `last` call."""
        while self._notices:
            if (text := self._notices.pop(0)) not in self._reported_notices:
                self._reported_notices.add(text)
                await self._report("notice", text)
        # A report is sent to the sink too, and may be refused. Reporting each refusal would never end.
        if self._refusals is None or not (last or time.monotonic() >= self._refusals_due_at):
            return
        count, first_ns, last_ns, cause = self._refusals
        self._refusals = None
        self._refusals_due_at = time.monotonic() + REFUSAL_REPORT_S
        start, end = iso_time(first_ns), iso_time(last_ns)
        batches = "a batch" if count == 1 else f"{count} batches"
        await self._report(
            "sink_refused",
            f"refused all or part of {batches} from {start} to {end} ({cause}); "
            "set aside for ptrstream resend --refused",
            batches=count,
            start=start,
            end=end,
        )

    async def _report(self, kind: str, message: str, **data: object) -> None:
        if self._record_event is None:
            return
        # The daemon reports a failing store itself.
        with contextlib.suppress(StoreError):
            await self._record_event(
                Event(kind, time.time_ns(), f"{self._name} {message}", {"sink": self._name, **data})
            )
