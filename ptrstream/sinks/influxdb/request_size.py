"""Decide how many lines go into one request, and split a rejected request to find its bad lines."""

import re
import time
from collections import Counter
from collections.abc import Callable

MAX_BYTES = 500_000
"""About the 5,000 lines that InfluxDB recommends."""
_MIN_BYTES = 1_000
_FORGET_AFTER_S = 60.0
"""What was learnt about the server is forgotten after this time, since it may have been set up anew."""
_SERIES = re.compile(rb"(?:[^\\ ]|\\.)*")
_MEASUREMENT = re.compile(rb"[^, ]*")
# Rejections in a row after which a measurement is no longer split by series, or a series by line.
_MAX_SPLITS_BY_SERIES, _MAX_SPLITS_BY_LINE = 100, 24


class RequestSize:
    """Adapts the size of requests to the link and to the server. Sizes are in bytes, before compression."""

    def __init__(self) -> None:
        self._link_bytes = self._server_bytes = MAX_BYTES
        self._rejections: Counter[bytes] = Counter()
        self._since = time.monotonic()

    @property
    def size(self) -> int:
        return min(self._link_bytes, self._server_bytes)

    def cut(self, lines: bytes) -> tuple[bytes, bytes]:
        """Return the lines for the next request, and the rest."""
        if time.monotonic() - self._since > _FORGET_AFTER_S:
            self._since, self._server_bytes = time.monotonic(), MAX_BYTES
            self._rejections.clear()
        # A batch ends with the result that fills it, so a little more is usual and not worth a request.
        if len(lines) <= min(self._link_bytes * 3 // 2, 2 * MAX_BYTES) and (
            self._server_bytes == MAX_BYTES or len(lines) <= self._server_bytes
        ):
            return lines, b""
        end = lines.rfind(b"\n", 0, self.size) + 1 or lines.find(b"\n") + 1 or len(lines)
        return lines[:end], lines[end:]

    def accepted(self, lines: bytes, fraction_of_timeout: float) -> None:
        """Note a success. Requests shrink if it came near the time limit, and grow if it was quick."""
        self._rejections.pop(_measurement(lines), None)
        if fraction_of_timeout > 1 / 2:
            self._link_bytes = max(min(self._link_bytes, len(lines)) // 2, _MIN_BYTES)
        elif fraction_of_timeout < 1 / 6:
            self._link_bytes = min(max(self._link_bytes, 2 * len(lines)), MAX_BYTES)

    def too_slow(self, lines: bytes) -> None:
        """Note that the link did not carry these lines in time."""
        self._link_bytes = max(min(self._link_bytes, len(lines)) // 4, _MIN_BYTES)

    def too_large(self, lines: bytes) -> None:
        """Note that the server refused these lines for their size."""
        if lines.count(b"\n") > 1:
            self._server_bytes = max(min(self._server_bytes, len(lines) // 2), _MIN_BYTES)

    def split(self, rejected: bytes) -> list[bytes]:
        """Split rejected lines into parts that can be tried one by one.

        There are no parts for a single line, or once the server seems to reject all lines. A fault mostly
        concerns a whole measurement or series, so those are kept together for as long as possible.
        """
        lines = rejected.splitlines(keepends=True)
        if len(groups := _grouped(lines, _measurement)) > 1:
            return groups
        self._rejections[_measurement(rejected)] += 1
        max_splits = _MAX_SPLITS_BY_SERIES
        if len(groups := _grouped(lines, _series)) == 1:
            groups, max_splits = lines, _MAX_SPLITS_BY_LINE
        if len(groups) == 1 or self._rejections[_measurement(rejected)] > max_splits:
            return []
        return [b"".join(groups[: len(groups) // 2]), b"".join(groups[len(groups) // 2 :])]


def _grouped(lines: list[bytes], key: Callable[[bytes], bytes]) -> list[bytes]:
    groups: dict[bytes, list[bytes]] = {}
    for line in lines:
        groups.setdefault(key(line), []).append(line)
    return [b"".join(group) for group in groups.values()]


def _measurement(line: bytes) -> bytes:
    return match[0] if (match := _MEASUREMENT.match(line)) else b""


def _series(line: bytes) -> bytes:
    return match[0] if (match := _SERIES.match(line)) else b""
