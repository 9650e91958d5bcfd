"""Read the time stamps of a count-rate table: text, or the numbers of Unix, Igor, Excel and MATLAB."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# For each format: the seconds per unit, the number on 1970-01-01, and the numbers in about 1992 and 2050.
# No two of these ranges overlap, so the size of a number shows its format.
_NUMBER_FORMATS: dict[str, tuple[tuple[int | Decimal, int, float, float], ...]] = {
    "excel": ((86_400, 25_569, 33_600, 54_800),),
    "matlab": ((86_400, 719_529, 727_500, 748_800),),
    "igor": ((1, 2_082_844_800, 2.77e9, 4.61e9),),
    "unix": tuple((Decimal(10) ** -n, 0, 6.9e8 * 10**n, 2.53e9 * 10**n) for n in (0, 3, 6, 9)),
}
_NUMBER = re.compile(r"[0-9]{1,20}(?:[.,][0-9]{0,20})?(?:e\+?[0-9]{1,2})?", re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TEXT = re.compile(
    r"(?P<date>[0-9]{8}|\w{1,9}(?:[-/.]|\.? )\w{1,9}(?:[-/.]|[.,]? )[0-9]{1,4})(?:T|[ ,_]+)"
    r"(?P<hour>[0-9]{1,2})[:.]?(?P<minute>[0-9]{2})(?:[:.]?(?P<second>[0-9]{2})(?:[.,](?P<part>[0-9]+))?)?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\.?)\s*(?P<zone>z|utc|gmt)?(?P<offset>[+-][0-9]{2}(?::?[0-9]{2})?)?",
    re.IGNORECASE,
)


def is_stamp(text: str) -> bool:
    """Return whether a cell looks like a date with a time, as text or as a number."""
    return bool(_TEXT.fullmatch(text)) or number_format(text) is not None


def number_format(text: str) -> str | None:
    """Return the name of the format in whose range a number lies, or None."""
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else 0.0
    return next(
        (name for name, units in _NUMBER_FORMATS.items() if any(u[2] < value < u[3] for u in units)), None
    )


def date_orders(text: str) -> set[str]:
    """Return the orders of day, month and year in which a stamp can be read. Without a date, that is all."""
    found = _TEXT.fullmatch(text)
    possible = {order for order in ("dmy", "mdy", "ymd") if found and _date(found["date"], order)}
    return possible or {"dmy", "mdy", "ymd"}


def needs_order(text: str, orders: set[str]) -> bool:
    """Return whether the order of day and month is still open for this stamp."""
    found = _TEXT.fullmatch(text)
    return bool(found and _fixed_order(re.findall(r"\w+", found["date"])) is None and len(orders) != 1)


def _fixed_order(parts: list[str]) -> str | None:
    if len(parts[0]) >= 4 and parts[0].isdigit():
        return "ymd"
    if not parts[0].isdigit():
        return "mdy"
    return None if len(parts) < 2 or parts[1].isdigit() else "dmy"


def _date(text: str, order: str) -> datetime | None:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\w+", text)
    fixed = _fixed_order(parts)
    # No locale writes the month first with points.
    if len(parts) != 3 or (not fixed and order == "mdy" and "." in text):
        return None
    named = dict(zip(fixed or order, parts, strict=True))
    try:
        month = int(named["m"]) if named["m"].isdigit() else _MONTHS.index(named["m"][:3].lower()) + 1
        year = int(named["y"])
        year += 0 if year > 99 else 1900 if year >= 90 else 2000
        return datetime(year, month, int(named["d"]), tzinfo=UTC) if 1970 <= year < 2200 else None
    except ValueError, OverflowError:
        return None


class TimeStampReader:
    """This reads the time stamps of one table, in the order of its rows."""

    def __init__(self, number_format: str | None, order: str, zone: tzinfo | None) -> None:
        self._format, self._order, self._zone = number_format, order, zone
        self._last_ns = 0
        self.zone_assumed = False

    def read(self, text: str) -> int:
        """Return a stamp as ns since 1970, or raise ValueError."""
        if self._format and _NUMBER.fullmatch(text):
            value = Decimal(text.replace(",", "."))
            for seconds, origin, low, high in _NUMBER_FORMATS[self._format]:
                if low < value < high:
                    # A day count in floating point is good to some microseconds only.
                    digits = 3 if seconds > 1 else 6
                    micros = int(round((value - origin) * seconds, digits) * 10**6)
                    moment = _EPOCH + timedelta(microseconds=micros)
                    return self._to_ns(moment if self._format == "unix" else moment.replace(tzinfo=None))
        elif (found := _TEXT.fullmatch(text)) and (day := _date(found["date"], self._order)):
            hour, zone = int(found["hour"]), UTC if found["zone"] else None
            if found["half"] and hour <= 12:
                hour = hour % 12 + 12 * (found["half"].lower() == "p")
            if offset := found["offset"]:
                shift = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:].lstrip(":") or 0))
                zone = timezone(shift if offset[0] == "+" else -shift)
            moment = day.replace(hour=hour, minute=int(found["minute"]), tzinfo=zone)
            micros = int((found["part"] or "").ljust(6, "0")[:6])
            return self._to_ns(moment.replace(second=int(found["second"] or 0), microsecond=micros))
        raise ValueError(f"{text[:40]!r} is not a time like those above it")

    def _to_ns(self, moment: datetime) -> int:
        self.zone_assumed = moment.tzinfo is None and self._zone is None
        moment = moment.replace(tzinfo=moment.tzinfo or self._zone or UTC)
        time_ns = (moment - _EPOCH) // timedelta(microseconds=1) * 1000
        if time_ns < self._last_ns:
            # The hour that comes twice when summer time ends.
            time_ns = (moment.replace(fold=1) - _EPOCH) // timedelta(microseconds=1) * 1000
        self._last_ns = time_ns
        return time_ns
