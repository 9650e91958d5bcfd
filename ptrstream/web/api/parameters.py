"""Parse the parameters of a request. A bad one is answered with one line of text and status 400."""

import math
import re
import time
from datetime import UTC, datetime, timedelta
from typing import NoReturn

from aiohttp import web

from ptrstream.store.database import Connection
from ptrstream.store.history.points import TimeRange
from ptrstream.store.history.summaries import VALUES
from ptrstream.store.queries.results import newest_result

_MAX_NAMES = 16
_MAX_DAYS = 400
_DEFAULT_RANGE_NS = 600 * 10**9
_MAX_TIME_NS = 9 * 10**18
"""Times must fit into the 64-bit integers of the store."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def refuse(key: str, cause: str) -> NoReturn:
    """Answer the request with status 400, because of the parameter `key`."""
    raise web.HTTPBadRequest(text=f"{key}: {cause}\n")


def quoted(text: str) -> str:
    """Return a client's text in a short form that is safe to put into a message."""
    return ascii(text[:80])


class RequestParameters:
    """The parameters in the URL of one request. Each method refuses the request if its value is bad."""

    def __init__(self, request: web.Request, *known: str) -> None:
        """Refuse any key that is not `known`. If a misspelt key were ignored, wrong data would come back."""
        self._query = request.query
        for key in self._query:
            if key not in known:
                refuse(quoted(key), f"is no parameter here; there are: {', '.join(known) or 'none'}")

    def __contains__(self, key: str) -> bool:
        return key in self._query

    def text(self, key: str) -> str | None:
        """Return a value that may be given once, or None if it is missing or empty."""
        if len(given := self._query.getall(key, [])) > 1:
            refuse(key, "is given more than once")
        return given[0] if given and given[0] else None

    def names(self, key: str, minimum: int = 0, maximum: int = _MAX_NAMES) -> list[str]:
        """Return the distinct values of a key that may be repeated."""
        names = list(dict.fromkeys(filter(None, self._query.getall(key, []))))
        if not minimum <= len(names) <= maximum:
            refuse(key, "is needed" if len(names) < minimum else f"may be given for at most {maximum}")
        return names

    def value(self) -> str:
        """Return which value of the ions is wanted: ``ppb`` or ``cps``."""
        if (value := self.text("value") or VALUES[0]) not in VALUES:
            refuse("value", f"must be {' or '.join(VALUES)}, not {quoted(value)}")
        return value

    def integer(self, key: str, default: int, minimum: int, maximum: int) -> int:
        """Return a whole number from `minimum` to `maximum`."""
        text = self.text(key) or str(default)
        if not (re.fullmatch("[0-9]{1,9}", text) and minimum <= int(text) <= maximum):
            refuse(key, f"must be a whole number from {minimum} to {maximum}, not {quoted(text)}")
        return int(text)

    def max_points(self) -> int:
        """Return how many points a plot may have."""
        return self.integer("points", 1_500, 10, 5_000)

    def number(self, key: str) -> float | None:
        """Return a finite number, or None if it is missing."""
        if (text := self.text(key)) is None:
            return None
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        refuse(key, f"must be a number, not {quoted(text)}")

    def times_ns(self) -> tuple[int | None, int | None]:
        """Return ``start`` and ``end`` in Unix nanoseconds. One that is missing is None."""
        start_ns, end_ns = self._time_ns("start"), self._time_ns("end")
        if start_ns is not None and end_ns is not None and start_ns >= end_ns:
            refuse("start", "must be before end")
        return start_ns, end_ns

    def time_range(self, connection: Connection) -> TimeRange:
        """Return ``start``, ``end`` and ``mode``. The default is the ten minutes up to the last result."""
        start_ns, end_ns = self.times_ns()
        if end_ns is None:
            last = newest_result(connection)
            end_ns = last.time_ns + 10**6 if last else time.time_ns()
            end_ns = max(min(end_ns, _MAX_TIME_NS), -_MAX_TIME_NS)
        if start_ns is None:
            start_ns = end_ns - _DEFAULT_RANGE_NS
        if end_ns - start_ns > _MAX_DAYS * 86_400 * 10**9:
            refuse("start", f"must be at most {_MAX_DAYS} days before end; times are Unix milliseconds")
        return TimeRange(start_ns, max(start_ns, end_ns), self.text("mode"))

    def _time_ns(self, key: str) -> int | None:
        if (text := self.text(key)) is None:
            return None
        try:
            if number := re.fullmatch(r"(-?[0-9]{1,16})(?:\.([0-9]{1,20}))?", text):
                time_ns = int(number[1] + (number[2] or "").ljust(6, "0")[:6])
            else:
                # A zone's plus sign that was not encoded arrives as a space.
                moment = datetime.fromisoformat(
                    re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text)
                )
                time_ns = (moment - _EPOCH) // timedelta(microseconds=1) * 1000
            if abs(time_ns) <= _MAX_TIME_NS:
                return time_ns
        except ValueError, TypeError, OverflowError:
            pass
        refuse(key, f"must be Unix milliseconds or an ISO 8601 time with a zone, not {quoted(text)}")
