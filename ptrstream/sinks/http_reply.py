"""Read the reply to an HTTP request, for the sinks that use HTTP."""

import re
import time
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Self

import aiohttp

MAX_RETRY_AFTER_S = 3_600.0
_MAX_BODY_BYTES = 65_536


@dataclass(frozen=True)
class HttpReply:
    """The status of a reply, the start of its body, and how long the server asks us to wait."""

    status: int
    body: bytes
    retry_after_s: float = 0.0

    @classmethod
    async def read(cls, response: aiohttp.ClientResponse) -> Self:
        """Read a response and close it. Only the start of a long body is read."""
        body = b""
        async with response:
            while len(body) < _MAX_BODY_BYTES and (more := await response.content.read(_MAX_BODY_BYTES)):
                body += more
        headers = response.headers
        return cls(
            response.status, body, retry_after_s(headers.get("Retry-After", ""), headers.get("Date", ""))
        )

    @property
    def is_web_page(self) -> bool:
        """Whether the body is HTML, as from a proxy or from the login page of a hotel's network."""
        return self.body.lstrip().startswith(b"<")


def retry_after_s(value: str, server_date: str) -> float:
    """Return the seconds to wait from a Retry-After header, which holds seconds or a date.

    A date is compared with the server's own clock, since ours may be far off.
    """
    if re.fullmatch(r"\s*[0-9]+(\.[0-9]*)?\s*", value):
        return min(float(value), MAX_RETRY_AFTER_S)
    if (then := _unix_s(value)) is None:
        return 0.0
    return min(max(then - (_unix_s(server_date) or time.time()), 0.0), MAX_RETRY_AFTER_S)


def _unix_s(http_date: str) -> float | None:
    try:
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError, OverflowError:
        return None
