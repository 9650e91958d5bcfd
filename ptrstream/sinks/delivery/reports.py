"""What a follower tells the user, and how seldom."""

import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event
from ptrstream.store.database import StoreError

_REFUSAL_REPORT_S = 600.0


class _Refusals(NamedTuple):
    """The refused batches that have yet to be reported."""

    batches: int
    first_ns: int
    last_ns: int
    cause: str


class Reports:
    def __init__(self, sink_name: str, record: Callable[[Event], Awaitable[None]]) -> None:
        self._name = sink_name
        self._record = record
        self._failing: set[object] = set()
        self._causes: set[str] = set()
        self._refusals: _Refusals | None = None
        self._refusals_due_at = time.monotonic()
        self._notices: list[str] = []
        self._noticed: set[str] = set()

    async def down(self, lane: object, cause: str) -> None:
        self._failing.add(lane)
        # A new HTTP status is news, such as a bad token once the link is back. A new network error is not.
        kind = cause.partition(":")[0] if cause.startswith(("HTTP", "TLS")) else "network"
        if kind not in self._causes:
            self._causes.add(kind)
            await self._tell("sink_down", f"takes no data ({cause}); results wait in the store, retrying")

    async def up(self, lane: object) -> None:
        self._failing.discard(lane)
        if self._causes and not self._failing:
            self._causes.clear()
            await self._tell("sink_up", "answers again; sending current values, then what it has missed")

    def notice(self, text: str) -> None:
        """May be called on any thread, and for every row."""
        if text not in self._noticed and text not in self._notices:
            self._notices.append(text)

    def refused(self, times_ns: list[int], cause: str) -> None:
        count = 1
        if earlier := self._refusals:
            count, times_ns = earlier.batches + 1, [*times_ns, earlier.first_ns, earlier.last_ns]
        if times_ns:
            self._refusals = _Refusals(count, min(times_ns), max(times_ns), cause)

    async def flush(self, *, last: bool = False) -> None:
        while self._notices:
            if (text := self._notices.pop(0)) not in self._noticed:
                self._noticed.add(text)
                await self._tell("notice", text)
        # A report is itself sent, and may be refused: one for each refusal would never end.
        if self._refusals is None or not (last or time.monotonic() >= self._refusals_due_at):
            return
        count, first_ns, last_ns, cause = self._refusals
        self._refusals = None
        self._refusals_due_at = time.monotonic() + _REFUSAL_REPORT_S
        start, end = iso_time(first_ns), iso_time(last_ns)
        batches = "a batch" if count == 1 else f"{count} batches"
        await self._tell(
            "sink_refused",
            f"refused all or part of {batches} from {start} to {end} ({cause}); "
            "set aside for ptrstream resend --refused",
            batches=count,
            start=start,
            end=end,
        )

    async def _tell(self, kind: str, message: str, **data: object) -> None:
        # The daemon reports a failing store itself.
        with contextlib.suppress(StoreError):
            await self._record(
                Event(kind, time.time_ns(), f"{self._name} {message}", {"sink": self._name, **data})
            )
