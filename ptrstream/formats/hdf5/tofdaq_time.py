"""Read the times of a TofDaq file."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

import h5py

from ptrstream.formats.hdf5.access import attribute, dataset, text
from ptrstream.formats.hdf5.layout import SpectrumTimes
from ptrstream.formats.hdf5.per_spectrum import find_per_spectrum
from ptrstream.model import NO_FLAGS, Flag, InputError

_LOG = "AcquisitionLog/Log"
_TICKS_BEFORE_1970 = 116_444_736_000_000_000
"""TofDaq counts ticks of 100 ns since 1601, as Windows does."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OLD_TIME = re.compile(r"(\d\d?)[/.](\d\d?)[/.](\d{4})\s+(\d\d?):(\d\d):(\d\d)")


def read_clock(file: h5py.File, bufs: int, timezone: tzinfo | None) -> SpectrumTimes:
    """Find the start of the acquisition and the dataset with the seconds since then."""
    series = find_per_spectrum(file, "TimingData/BufTimes", bufs, scalar=True)
    if series is None or (bufs > 1 and not series.per_buf):
        raise InputError("TimingData/BufTimes: missing, or not one time for each spectrum")
    ticks = attribute(file, "TimingData", "AcquisitionTimeZero")
    if isinstance(ticks, int | float) and 0 <= ticks - _TICKS_BEFORE_1970 < 2**63 // 100:
        return SpectrumTimes(series, 0, (int(ticks) - _TICKS_BEFORE_1970) * 100, first_may_be_zero=True)

    start, flags = _logged_start(file), NO_FLAGS
    if start.tzinfo is None:
        start = start.replace(tzinfo=timezone or UTC)
        flags = NO_FLAGS if timezone else Flag.TIME_ZONE_ASSUMED
    zero_ns = (start - _EPOCH) // timedelta(microseconds=1) * 1_000
    if not 0 <= zero_ns < 2**63:
        raise InputError(f"{_LOG}: the start time {start.isoformat()} is not between 1970 and 2262")
    return SpectrumTimes(series, 0, zero_ns, first_may_be_zero=True, flags=flags)


def _logged_start(file: h5py.File) -> datetime:
    log = dataset(file, _LOG)
    if log is None or log.ndim != 1 or not len(log):
        raise InputError(f"no start time: neither TimingData/AcquisitionTimeZero nor {_LOG} has one")
    row = log[0]
    stamp = text(row["timestring"] if "timestring" in (log.dtype.names or ()) else row)
    try:
        if match := _OLD_TIME.fullmatch(stamp):
            day, month, year, hour, minute, second = map(int, match.groups())
            return datetime(year, month, day, hour, minute, second)  # noqa: DTZ001
        return datetime.fromisoformat(stamp)
    except ValueError:
        raise InputError(f"{_LOG}: {stamp[:40]!r} is neither ISO 8601 nor day/month/year and time") from None
