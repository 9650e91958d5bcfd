"""Write times, other people's text and commands in forms that are safe in any output."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def iso_time(time_ns: int) -> str:
    """Return a time as ISO 8601 in UTC, to the microsecond."""
    # Adding to the epoch, unlike fromtimestamp, works before 1970 on Windows.
    moment = _EPOCH + timedelta(microseconds=int(time_ns) // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def one_line(text: str) -> str:
    """Replace line breaks, terminal controls and undecodable bytes in `text` by Python escapes."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode("ascii"), text)


def how_to_install(extra: str) -> str:
    """Return advice on installing an optional part of the package.

    It names the folder, because the package's name could fetch a stranger's package. It uses double quotes,
    because cmd.exe knows no others.
    """
    return f'run pip install ".[{extra}]" in the folder that ptrstream was installed from'


def duration_text(seconds: float) -> str:
    """Return a duration in the unit that a person would choose, such as "2.5 h"."""
    for unit, length_s in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if abs(seconds) >= 2 * length_s:
            return f"{seconds / length_s:.1f} {unit}"
    return f"{seconds:.2f} s" if abs(seconds) < 10 else f"{seconds:.0f} s"
