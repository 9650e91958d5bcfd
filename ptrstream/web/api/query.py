"""The parameters of a request. A bad one is answered by one line and status 400."""

import math
import re
import sqlite3
import time
from datetime import UTC, datetime, timedelta
from typing import NoReturn

from aiohttp import web

from ptrstream.store.history import summaries as history
from ptrstream.store.history.points import Range

MOST_NAMES = 16
_MOST_DAYS = 400
_USUAL_RANGE_NS = 600 * 10**9
_FARTHEST_NS = 9 * 10**18
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def refuse(key: str, cause: str) -> NoReturn:
    raise web.HTTPBadRequest(text=f"{key}: {cause}\n")


def quoted(text: str) -> str:
    return ascii(text[:80])


class Query:
    def __init__(self, request: web.Request, *known: str) -> None:
        """An unknown key is refused: misspelt and ignored, it would give other data than were meant."""
        self._query = request.query
        for key in self._query:
            if key not in known:
                refuse(quoted(key), f"is no parameter here; there are: {', '.join(known) or 'none'}")

    def __contains__(self, key: str) -> bool:
        return key in self._query

    def text(self, key: str) -> str | None:
        if len(given := self._query.getall(key, [])) > 1:
            refuse(key, "is given more than once")
        return given[0] if given and given[0] else None

    def names(self, key: str, least: int = 0, most: int = MOST_NAMES) -> list[str]:
        names = list(dict.fromkeys(filter(None, self._query.getall(key, []))))
        if not least <= len(names) <= most:
            refuse(key, "is needed" if len(names) < least else f"may be given for at most {most}")
        return names

    def value(self) -> str:
        if (value := self.text("value") or history.VALUES[0]) not in history.VALUES:
            refuse("value", f"must be {' or '.join(history.VALUES)}, not {quoted(value)}")
        return value

    def whole(self, key: str, usual: int, least: int, most: int) -> int:
        text = self.text(key) or str(usual)
        if not (re.fullmatch("[0-9]{1,9}", text) and least <= int(text) <= most):
            refuse(key, f"must be a whole number from {least} to {most}, not {quoted(text)}")
        return int(text)

    def points(self) -> int:
        return self.whole("points", 1_500, 10, 5_000)

    def number(self, key: str) -> float | None:
        if (text := self.text(key)) is None:
            return None
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        refuse(key, f"must be a number, not {quoted(text)}")

    def times_ns(self) -> tuple[int | None, int | None]:
        start_ns, end_ns = self._time_ns("start"), self._time_ns("end")
        if start_ns is not None and end_ns is not None and start_ns >= end_ns:
            refuse("start", "must be before end")
        return start_ns, end_ns

    def range(self, connection: sqlite3.Connection) -> Range:
        start_ns, end_ns = self.times_ns()
        if end_ns is None:
            query = "SELECT time_ns FROM results ORDER BY id DESC LIMIT 1"
            last = connection.execute(query).fetchall()
            end_ns = max(min(last[0][0] + 10**6 if last else time.time_ns(), _FARTHEST_NS), -_FARTHEST_NS)
        if start_ns is None:
            start_ns = end_ns - _USUAL_RANGE_NS
        if end_ns - start_ns > _MOST_DAYS * 86_400 * 10**9:
            refuse("start", f"must be at most {_MOST_DAYS} days before end; times are Unix milliseconds")
        return Range(start_ns, max(start_ns, end_ns), self.text("mode"))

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
            if abs(time_ns) <= _FARTHEST_NS:
                return time_ns
        except (ValueError, TypeError, OverflowError):
            pass
        refuse(key, f"must be Unix milliseconds or an ISO 8601 time with a zone, not {quoted(text)}")
