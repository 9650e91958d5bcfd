"""What a follower needs of a sink."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ptrstream.store.delivery_record import DeliveryRecord, Span


class Unavailable(Exception):
    """The sink takes nothing at present; the same data may succeed later."""

    def __init__(self, cause: str, retry_after_s: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after_s = retry_after_s


class Refused(Exception):
    """The target rejects this message, and would do so again. Others may succeed."""


class Answer(NamedTuple):
    """What a target made of one try."""

    target: str
    ok: bool
    text: str


@dataclass(slots=True)
class Batch:
    """A batch on its way. The sink takes out what it has had an answer to, so a retry goes on from there."""

    span: Span
    pieces: list[bytes]
    refusal: str | None = None
    """Why the sink rejects some of it, and would do so again."""

    @property
    def size(self) -> int:
        return sum(map(len, self.pieces))


class Feed(Protocol):
    """One log of the store, cut into units and encoded for a sink. Never called on the event loop."""

    log: str
    period_ns: int
    """How long a unit stays open to new rows; 0 if none does."""

    def closed_through(self, newest: int) -> int:
        """The id up to which no row after `newest` can change a unit."""

    def unit(self, row_id: int, within: Span) -> Span:
        """The rows that are encoded together with that one."""

    def encode(self, unit: Span) -> bytes: ...


class Sink(Protocol):
    name: str
    """Keys the store's entries and appears in messages, so it is stable and holds no secret."""

    @property
    def batch_bytes(self) -> int:
        """How much the sink would like at once."""

    def feeds(self, ledger: DeliveryRecord, notice: Callable[[str], None]) -> list[Feed]:
        """New feeds for one thread. They tell `notice` what the user should hear once."""

    async def send(self, parcel: Batch) -> None:
        """Empty the parcel or raise `Unavailable`. Sending twice must do no harm, nor two sends at once."""

    async def close(self) -> None: ...
