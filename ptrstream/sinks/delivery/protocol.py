"""What a sink for results must offer, so that a `Follower` can feed it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ptrstream.store.delivery.record import DeliveryRecord, Span

_USUAL_BATCH_BYTES = 100_000


class Unavailable(Exception):
    """The sink takes nothing at present. The same data may succeed later."""

    def __init__(self, cause: str, retry_after_s: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after_s = retry_after_s


class Refused(Exception):
    """A notification's target rejects this message, and would do so again. Other messages may succeed."""


@dataclass(slots=True)
class Batch:
    """Encoded rows of the store, on their way to a sink."""

    span: Span
    """The ids of the rows."""
    pieces: list[bytes]
    """What has yet to be sent. A sink removes what it has sent, so that a retry goes on from there."""
    refusal: str | None = None
    """Set by a sink that rejects some of the rows, and would do so again. The batch is then set aside."""

    @property
    def size(self) -> int:
        return sum(map(len, self.pieces))


class Feed(Protocol):
    """Reads one log of the store (results or events), and encodes it for a sink.

    Rows are encoded in groups. A group is one row, or all the rows of one average. `feeds.py` has the usual
    feeds. Their methods block, so they are never called on the event loop.
    """

    log: str
    period_ns: int
    """How long a group stays open to new rows. It is 0 if each row is a group."""

    def closed_through(self, newest: int) -> int:
        """Return the id up to which groups are complete, if `newest` is the id of the newest row."""

    def group_of(self, row_id: int, within: Span) -> Span:
        """Return the rows that are encoded together with that one."""

    def encode(self, group: Span) -> bytes:
        """Return what the sink is to get for these rows."""


class Sink(ABC):
    """A place that takes results and events, such as a database."""

    name: str
    """The `sink_name` of its section in the config."""

    @property
    def batch_bytes(self) -> int:
        """About how much the sink takes at once."""
        return _USUAL_BATCH_BYTES

    @abstractmethod
    def feeds(self, delivery: DeliveryRecord, notice: Callable[[str], None]) -> list[Feed]:
        """Return new feeds, for use on one thread: first one of the results, then one of the events.

        A feed may call `notice` with a message, which the user then sees once.
        """

    @abstractmethod
    async def send(self, batch: Batch) -> None:
        """Send the batch, or raise `Unavailable`.

        A batch may come twice, and not in the order of time. Two calls may run at once.
        """

    async def close(self) -> None:  # noqa: B027 (not every sink has a connection)
        """Close the connection, if there is one."""
