"""Read Thermo RAW files with opentfraw."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from ptrstream.formats.half_copy import is_blank_from
from ptrstream.formats.orbitrap.scans import (
    Scan,
    ScanFile,
    import_library,
    resolution_at_200_mz,
    scan_durations_s,
)
from ptrstream.model import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RESOLUTION_KEYS = ("FT Resolution:", "Orbitrap Resolution:")
_QUARTER_HOUR_S = 900


class RawFile(ScanFile):
    """The reader of Thermo RAW files."""

    layout, layout_title = "raw", "Thermo RAW"

    @staticmethod
    def open_scans(path: Path) -> RawScans:
        return RawScans(path)


class RawScans:
    """The `ScanReader` for Thermo RAW."""

    start_guessed = False

    def __init__(self, path: Path) -> None:
        self._file = file = import_library("opentfraw").RawFile(str(path))
        # The scans' parameters come last, and the library takes zeros there for values.
        last = file.scan_parameters(file.last_scan) if file.num_scans else None
        if is_blank_from(path) or (last and not any(last.values())):
            raise InputError("incomplete: its end is blank, as that of a half-copied file is")
        self._model = file.instrument_model or ""
        self.start = start_time(file.created, file.acquisition_date)

    def list_scans(self) -> None:
        table = self._file.scan_table()
        offsets_s = [60 * minutes for minutes in table["retention_time"]]
        columns = (table["scan_number"], offsets_s, scan_durations_s(offsets_s), table["polarity"])
        # A hybrid's ion trap also makes survey scans, at unit resolution.
        self._rows = [
            row
            for *row, level, analyser in zip(*columns, table["ms_level"], table["analyzer"], strict=True)
            if level == 1 and analyser in ("FTMS", None)
        ]
        others = len(offsets_s) - len(self._rows)
        self.notes: tuple[str, ...] = (
            (f"{others:,} scans are not MS1 scans of the Orbitrap and are left out",) if others else ()
        )

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, seq: int) -> Scan:
        number, offset_s, duration_s, sign = self._rows[seq]
        if sign not in ("+", "-"):
            raise InputError("its polarity is not stated")
        mz, intensity = self._file.profile(number)
        if centroided := not len(mz):
            mz, intensity = self._file.peaks(number)
        stated = self._file.scan_parameters(number) or {}
        numbers = (stated.get(key) for key in _RESOLUTION_KEYS)
        resolution = next((float(value) for value in numbers if isinstance(value, int | float)), None)
        elapsed_s = stated.get("Elapsed Scan Time (sec):")
        if isinstance(elapsed_s, float) and 1e-6 < elapsed_s < 1e6:
            duration_s = min(duration_s, elapsed_s) if len(self) > 1 else elapsed_s
        return Scan(
            offset_s,
            duration_s,
            1 if sign == "+" else -1,
            mz,
            intensity,
            centroided,
            resolution_at_200_mz(resolution, self._model),
        )

    def close(self) -> None:
        self._file = None


def start_time(audit_s: float | None, header_s: float | None) -> datetime:
    """Return when an acquisition began, from the two times in a RAW file, in seconds since 1970.

    The audit tag holds the local time. If the header's time differs from it by the offset of a time zone, the
    header is in UTC. If not, the result is the local time, without a zone.
    """
    if audit_s and header_s:
        quarters = round((audit_s - header_s) / _QUARTER_HOUR_S)
        if 0 < abs(quarters) <= 14 * 4 and abs(audit_s - header_s - quarters * _QUARTER_HOUR_S) < 60:
            return _EPOCH + timedelta(seconds=header_s)
    if not (local_s := audit_s or header_s):
        raise InputError("the file states no start time")
    return (_EPOCH + timedelta(seconds=local_s)).replace(tzinfo=None)
