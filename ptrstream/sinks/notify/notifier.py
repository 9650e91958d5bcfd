"""Send alarms and plumes to one target, in order and at least once."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ptrstream._support.retry import Backoff
from ptrstream.config.sections.alarms import TEST_RULE
from ptrstream.model import Event
from ptrstream.sinks.delivery.protocol import Refused, Unavailable
from ptrstream.sinks.delivery.reports import REFUSAL_REPORT_S, kind_of_failure
from ptrstream.sinks.delivery.task import Answer, RecordEvent, wait_for_event
from ptrstream.sinks.delivery.thread import ThreadedTask
from ptrstream.store.database import StoreError, StoreUnwritable
from ptrstream.store.delivery.notifications import Notification, NotificationQueue
from ptrstream.store.delivery.progress import EVENTS

FIRST_RETRY_S = 0.25


class Channel(Protocol):
    """A way to reach people or programs. Its methods are called on the notifier's thread."""

    name: str
    longest_retry_s: float

    def read(self, queue: NotificationQueue) -> tuple[list[Notification], int]:
        """Return the next notifications, and the event id that is dealt with once they are sent."""

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        """Return the items that this target wants, in order, and grouped into messages."""

    async def connect(self) -> None:
        """Connect, unless that is done already. Raise `Unavailable` if the connection has been lost."""

    async def send(self, items: Sequence[Notification]) -> None:
        """Send one message, and return once the target has acknowledged. Raise `Unavailable` or `Refused`."""

    async def caught_up(self, queue: NotificationQueue) -> None:
        """Do what is left to do once no message waits."""

    async def close(self, *, orderly: bool) -> None:
        """Close the connection. `connect` may be called again afterwards."""


class Notifier(ThreadedTask):
    """The `SinkTask` of a sink that takes only alarms and plumes.

    The store records a message as sent only after the target has answered.
    """

    def __init__(self, channel: Channel, store_path: Path, record_event: RecordEvent | None) -> None:
        super().__init__(channel.name, record_event)
        self.channel = channel
        self._store_path = store_path
        self._sent_count = 0
        self._sent_id = 0
        self._backoff = Backoff(FIRST_RETRY_S, channel.longest_retry_s)
        self._reported_causes: set[str] = set()
        self._refusals: dict[str, float] = {}

    async def send_pending_events(self) -> Answer:
        return await self._run_on_thread(self._try_once)

    async def _try_once(self) -> Answer:
        try:
            with self._open() as queue:
                await self._catch_up(queue)
        except (Unavailable, StoreError) as failure:
            return Answer(self.name, False, str(failure))
        finally:
            await self.channel.close(orderly=True)
        if self._refusals:
            return Answer(self.name, False, f"refused: {'; '.join(self._refusals)}")
        count = {0: "nothing was waiting", 1: "took 1 message"}.get(
            self._sent_count, f"took {self._sent_count} messages"
        )
        return Answer(self.name, True, count)

    async def _work(self) -> None:
        orderly = False
        try:
            with self._open() as queue:
                while not await self._one_round(queue):
                    pass
            orderly = True
        finally:
            await self.channel.close(orderly=orderly)

    @contextlib.contextmanager
    def _open(self) -> Iterator[NotificationQueue]:
        with NotificationQueue(self._store_path, self.name) as queue:
            queue.begin(time.time_ns())
            yield queue

    async def _one_round(self, queue: NotificationQueue) -> bool:
        """Send all that waits, then wait for more or for the next try. Return whether to stop."""
        self._new_rows.clear()
        last_try = self._finishing.is_set()
        try:
            await self._catch_up(queue)
        except Unavailable as failure:
            await self.channel.close(orderly=False)
            self._report_down(str(failure))
            await wait_for_event(self._finishing, max(self._backoff.failed(), failure.retry_after_s))
            return last_try or (self._finishing.is_set() and failure.retry_after_s > 0)
        self._backoff.reset()
        if self._reported_causes:
            self._reported_causes.clear()
            self._report("sink_up", "answers again")
        if not last_try:
            await self._wait_for_new_rows()
        return last_try

    async def _catch_up(self, queue: NotificationQueue) -> None:
        await self.channel.connect()
        while True:
            items, through_id = self.channel.read(queue)
            for message in self.channel.bundle([item for item in items if item.row_id > self._sent_id]):
                try:
                    await self.channel.send(message)
                    self._sent_count += 1
                except Refused as refusal:
                    self._report_refusal(str(refusal), message[0].event)
                self._sent_id = message[-1].row_id
                self._backoff.reset()
                self._record_sent(queue, self._sent_id)
            if not self._record_sent(queue, through_id) or through_id >= queue.newest(EVENTS):
                break
        await self.channel.caught_up(queue)

    def _record_sent(self, queue: NotificationQueue, through_id: int) -> bool:
        """Record in the store what has been sent, and return whether that worked.

        A full disk must not stop the alarms that are stored, nor make one repeat for ever.
        """
        try:
            queue.mark_sent(through_id)
        except StoreUnwritable:
            return False
        return True

    def _report_down(self, cause: str) -> None:
        if (kind := kind_of_failure(cause)) not in self._reported_causes:
            self._reported_causes.add(kind)
            self._report("sink_down", f"takes no messages ({cause}); they wait in the store, retrying")

    def _report_refusal(self, cause: str, event: Event) -> None:
        now_s = time.monotonic()
        self._refusals = {
            key: at_s for key, at_s in self._refusals.items() if now_s - at_s < REFUSAL_REPORT_S
        }
        # Without a report, a refused test alarm would seem to have been delivered.
        if cause not in self._refusals or event.data.get("rule") == TEST_RULE:
            self._refusals[cause] = now_s
            self._report("sink_refused", f"refused a message ({cause}), now left out: {event.message[:200]}")
