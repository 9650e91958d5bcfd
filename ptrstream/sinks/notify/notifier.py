"""Carries alarms and plumes to one target: in order, and at least once."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ptrstream.config.sections.alarms import TEST_RULE
from ptrstream.model import Event
from ptrstream.sinks.delivery.protocol import Answer, Refused, Unavailable
from ptrstream.sinks.delivery.thread import FollowerThread
from ptrstream.sinks.waiting import wait
from ptrstream.store.database import StoreError, StoreUnwritable
from ptrstream.store.delivery import EVENTS
from ptrstream.store.notifications import Notification, NotificationQueue

FIRST_RETRY_S = 0.25
_REPORT_S = 600.0


class Channel(Protocol):
    """A way to reach people or programs. All but the constructor runs on the courier's thread."""

    name: str
    last_retry_s: float

    def read(self, news: NotificationQueue) -> tuple[list[Notification], int]:
        """As `News.pending`."""

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        """The items that this target wants, in order, and grouped into messages."""

    async def connect(self) -> None:
        """Do nothing if the connection is there, and raise `Unavailable` if it has been lost."""

    async def send(self, items: Sequence[Notification]) -> None:
        """Return once the target has acknowledged. Raise `Unavailable` or `Refused`."""

    async def caught_up(self, news: NotificationQueue) -> None: ...

    async def close(self, *, orderly: bool) -> None:
        """`connect` may follow."""


class Notifier(FollowerThread):
    """The store's entry moves only after the target's answer."""

    def __init__(
        self, channel: Channel, store_path: Path, record: Callable[[Event], Awaitable[None]] | None
    ) -> None:
        super().__init__(channel.name, record)
        self._channel = channel
        self._store_path = store_path
        self._sent = 0
        self._sent_id = 0
        self._wait_s = 0.0
        self._causes: set[str] = set()
        self._refusals: dict[str, float] = {}

    async def once(self) -> Answer:
        """One try at all that waits."""
        return await self._apart(self._once)

    async def _once(self) -> Answer:
        try:
            with self._open() as news:
                await self._catch_up(news)
        except (Unavailable, StoreError) as failure:
            return Answer(self.name, False, str(failure))
        finally:
            await self._channel.close(orderly=True)
        if self._refusals:
            return Answer(self.name, False, f"refused: {'; '.join(self._refusals)}")
        count = {0: "nothing was waiting", 1: "took 1 message"}.get(self._sent, f"took {self._sent} messages")
        return Answer(self.name, True, count)

    async def _work(self) -> None:
        orderly = False
        try:
            with self._open() as news:
                while not await self._turn(news):
                    pass
            orderly = True
        finally:
            await self._channel.close(orderly=orderly)

    @contextlib.contextmanager
    def _open(self) -> Iterator[NotificationQueue]:
        with NotificationQueue(self._store_path, self.name) as news:
            news.begin(time.time_ns())
            yield news

    async def _turn(self, news: NotificationQueue) -> bool:
        """Whether it was the last."""
        self._news.clear()
        last_try = self._finishing.is_set()
        try:
            await self._catch_up(news)
        except Unavailable as failure:
            await self._channel.close(orderly=False)
            self._down(str(failure))
            self._wait_s = min(max(2 * self._wait_s, FIRST_RETRY_S), self._channel.last_retry_s)
            await wait(self._finishing, max(self._wait_s, failure.retry_after_s))
            return last_try or (self._finishing.is_set() and failure.retry_after_s > 0)
        self._wait_s = 0.0
        if self._causes:
            self._causes.clear()
            self._tell("sink_up", "answers again")
        if not last_try:
            await self._idle()
        return last_try

    async def _catch_up(self, news: NotificationQueue) -> None:
        await self._channel.connect()
        while True:
            items, through_id = self._channel.read(news)
            for message in self._channel.bundle([item for item in items if item.row_id > self._sent_id]):
                try:
                    await self._channel.send(message)
                    self._sent += 1
                except Refused as refusal:
                    self._refused(str(refusal), message[0].event)
                self._sent_id, self._wait_s = message[-1].row_id, 0.0
                self._enter(news, self._sent_id)
            if not self._enter(news, through_id) or through_id >= news.newest(EVENTS):
                break
        await self._channel.caught_up(news)

    def _enter(self, news: NotificationQueue, through_id: int) -> bool:
        """A full disk must neither stop the alarms that are stored, nor repeat one for ever."""
        try:
            news.told(through_id)
        except StoreUnwritable:
            return False
        return True

    def _down(self, cause: str) -> None:
        # A new status is news, such as a bad address once the link is back. A new network error is not.
        kind = cause.partition(":")[0] if cause.startswith(("HTTP", "TLS", "login")) else "network"
        if kind not in self._causes:
            self._causes.add(kind)
            self._tell("sink_down", f"takes no messages ({cause}); they wait in the store, retrying")

    def _refused(self, cause: str, event: Event) -> None:
        now_s = time.monotonic()
        self._refusals = {key: at_s for key, at_s in self._refusals.items() if now_s - at_s < _REPORT_S}
        # Without a report, a test would seem to have been taken.
        if cause not in self._refusals or event.data.get("rule") == TEST_RULE:
            self._refusals[cause] = now_s
            self._tell("sink_refused", f"refused a message ({cause}), now left out: {event.message[:200]}")
