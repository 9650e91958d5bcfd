"""Decode the message in which IoniTOF publishes one cycle. It is a flattened, big-endian LabVIEW cluster."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.model import MAX_CHANNELS, MAX_PEAKS, Floats, InputError, Singles

CYCLE_TOPIC = "DataCollection/Act/ACQ_SRV_FullCycleData"
MAX_PAYLOAD_BYTES = 64 << 20

_SECONDS_1904_TO_1970 = 2_082_844_800
_YEAR_2200_S = 7_258_118_400
_MAX_GROUPS = 256
_MAX_STRINGS = 2 * MAX_CHANNELS + MAX_PEAKS + _MAX_GROUPS
_MAX_NAME = 256
_MAX_CALIBRANTS = 1_000


class ChannelGroup(NamedTuple):
    """The names and units of one group of channels."""

    name: str
    names: tuple[str, ...]
    units: tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Cycle:
    """One spectrum with everything that IoniTOF sends beside it."""

    number: int
    """It counts from 1 through a measurement, across its files."""
    time_ns: int
    elapsed_s: float
    samples: Singles
    centres_mz: Floats
    traces_cps: Floats
    """The vendor's raw trace for each centre; both are empty if they do not fit together."""
    groups: tuple[ChannelGroup, ...]
    values: tuple[Floats, ...]
    """The channel values of each group."""
    calibrants_mz: Floats
    calibrant_bins: Floats
    parameters: Floats
    """The parameters of the stored mass axis, whose form is given by `mode`."""
    mode: int


def read_cycle(payload: bytes) -> Cycle | None:
    """Decode a message, or return None for an idle cycle. Bytes after the known parts are ignored."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"{len(payload):,} bytes are more than the limit of {MAX_PAYLOAD_BYTES:,}")
    data = _PayloadReader(payload)
    _, number, since_1904_s, elapsed_s = data.take(">f8", 6)[:4].tolist()
    if number == 0:
        return None
    if not (0 < number < 2**53 and number.is_integer()):
        raise InputError(f"times: {number:g} is no cycle number")
    if not 0 < since_1904_s - _SECONDS_1904_TO_1970 < _YEAR_2200_S:
        raise InputError(f"times: {since_1904_s:g} s after 1904 is not between 1970 and 2200")

    data.part = "spectrum"
    samples = data.array(">f4")
    if not samples.size:
        raise InputError("spectrum: has no samples")
    data.array(">f4")
    data.table(">f4")
    centres_mz, traces_cps = _traces(data)
    groups, values = _channels(data)

    data.part = "calibration"
    calibrants_mz, bins, parameters = (_floats(data.array(">f8", _MAX_CALIBRANTS)) for _ in range(3))
    data.table(">f8")
    return Cycle(
        number=int(number),
        time_ns=round((since_1904_s - _SECONDS_1904_TO_1970) * 1e6) * 1_000,
        elapsed_s=elapsed_s if 0 < elapsed_s < 1e9 else 0.0,
        samples=samples.astype(np.float32),
        centres_mz=centres_mz,
        traces_cps=traces_cps,
        groups=groups,
        values=values,
        calibrants_mz=calibrants_mz,
        calibrant_bins=bins,
        parameters=parameters,
        mode=int(data.take(">i2", 1)[0]),
    )


def _traces(data: _PayloadReader) -> tuple[Floats, Floats]:
    data.part = "traces"
    data.take(">f8", 6)
    table = data.table(">f4")
    raw, *_ = (data.array(">f4") for _ in range(4))
    data.strings()
    centres = data.array(">f4", MAX_PEAKS)
    if table.size and centres.size in table.shape:
        raw = table[0] if table.shape[1] == centres.size else table[:, 0]
    return (_floats(centres), _floats(raw)) if raw.size == centres.size else (np.zeros(0), np.zeros(0))


def _channels(data: _PayloadReader) -> tuple[tuple[ChannelGroup, ...], tuple[Floats, ...]]:
    data.part = "channels"
    groups, values, room = [], [], MAX_CHANNELS
    for _ in range(data.count(_MAX_GROUPS)):
        group = ChannelGroup(data.string(), data.strings(), data.strings())
        numbers = data.array(">f4", MAX_CHANNELS)
        if (room := room - len(group.names)) < 0:
            raise InputError(f"channels: more than the limit of {MAX_CHANNELS:,}")
        data.array("u1")
        data.take("V16", data.count())
        groups.append(group)
        # Which value belongs to which name is unknown if their numbers differ.
        fits = numbers.size == len(group.names)
        values.append(_floats(numbers) if fits else np.full(len(group.names), math.nan))
    return tuple(groups), tuple(values)


def _floats(numbers: NDArray[Any]) -> Floats:
    with np.errstate(invalid="ignore"):  # A signalling NaN.
        return numbers.astype(np.float64)


class _PayloadReader:
    """This reads a payload from start to end. It returns views, so a wrong count allocates nothing."""

    def __init__(self, payload: bytes) -> None:
        self.part = "times"
        self._payload = payload
        self._offset = 0
        self._strings = 0

    def take(self, dtype: str, count: int) -> NDArray[Any]:
        return np.frombuffer(self._payload, dtype, count, self._advance(count * np.dtype(dtype).itemsize))

    def count(self, limit: int = 2**31) -> int:
        start = self._advance(4)
        count = int.from_bytes(self._payload[start : start + 4], signed=True)
        if not 0 <= count <= limit:
            cause = "is negative" if count < 0 else f"is over the limit of {limit:,}"
            raise InputError(f"{self.part}, byte {start:,}: a count of {count:,} {cause}")
        return count

    def array(self, dtype: str, limit: int = 2**31) -> NDArray[Any]:
        return self.take(dtype, self.count(limit))

    def table(self, dtype: str) -> NDArray[Any]:
        rows, columns = self.count(), self.count()
        return self.take(dtype, rows * columns).reshape(rows, columns)

    def string(self) -> str:
        self._strings += 1
        if self._strings > _MAX_STRINGS:
            raise InputError(f"{self.part}: more than the limit of {_MAX_STRINGS:,} names")
        length = self.count()
        start = self._advance(length)
        return self._payload[start : start + min(length, _MAX_NAME)].decode("latin-1").strip("\0 \t\r\n")

    def strings(self) -> tuple[str, ...]:
        return tuple(self.string() for _ in range(self.count()))

    def _advance(self, size: int) -> int:
        start, left = self._offset, len(self._payload) - self._offset
        if size > left:
            raise InputError(f"{self.part}, byte {start:,}: needs {size:,} bytes, but only {left:,} are left")
        self._offset += size
        return start
