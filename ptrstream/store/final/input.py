"""The queries of ``ptrstream finalize``: stored signals and settings, and ranges with final values."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptrstream.model import FlagBits, Method, Singles
from ptrstream.store.final.values import DONE_DURING
from ptrstream.store.reader import StoreReader
from ptrstream.store.rows import named_values

_PAGE_ROWS = 128
_PAGE = f"""SELECT id, time_ns, run, seq, duration_s, flags, method_id, instrument_names_id, channel_names_id,
    instrument, channels, reagent_cps, reagent_cps_err, cps, cps_err, ion_flags FROM results
    WHERE (time_ns, run, seq) > (?, ?, ?) AND time_ns < ? ORDER BY time_ns, run, seq LIMIT {_PAGE_ROWS}"""
_FIRST_SEQ = -(2**63)


class PackedRates(NamedTuple):
    """The count rates, errors and flags of one result's columns, as the bytes that are stored."""

    cps: bytes
    cps_err: bytes
    ion_flags: bytes


class SignalRow(NamedTuple):
    """The fields of a stored result that quantifying it again needs. They are as in `Result`."""

    id: int
    time_ns: int
    run: str
    seq: int
    duration_s: float
    flags: int
    method_id: int
    instrument: dict[str, float]
    channels: dict[str, float]
    reagent_cps: Singles
    reagent_cps_err: Singles
    cps: Singles
    cps_err: Singles
    ion_flags: FlagBits


def unpack_rates(rates: Sequence[PackedRates], ions: int) -> tuple[Singles, Singles, FlagBits]:
    """Return the first `ions` columns of some results, as three arrays of the shape (results, ions)."""
    cps, cps_err, ion_flags = (
        np.frombuffer(b"".join(blob[: 4 * ions] for blob in blobs), kind).reshape(len(rates), ions)
        for blobs, kind in zip(zip(*rates, strict=True), ("<f4", "<f4", "<u4"), strict=True)
    )
    return cps, cps_err, ion_flags


class FinalizeReader(StoreReader):
    """A reader with the queries that finalizing needs. Ranges of time leave out their end."""

    @property
    def file(self) -> Path:
        return self._file

    def extent(self, start_ns: int, end_ns: int) -> tuple[int, int] | None:
        """Return the times of the first and the last result in that range, or None if it has none."""
        query = "SELECT time_ns FROM results WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns {} LIMIT 1"
        first, last = (self._select(query.format(order), (start_ns, end_ns)) for order in ("ASC", "DESC"))
        return (first[0][0], last[0][0]) if first and last else None

    def final_range(self, start_ns: int, end_ns: int) -> tuple[int, int] | None:
        """Return the smallest range that holds all final values of that range, or None if it has none."""
        query = """SELECT min(time_ns), max(time_ns) FROM results WHERE time_ns >= ? AND time_ns < ?
                   AND EXISTS (SELECT 1 FROM finals JOIN finalizations AS f ON f.id = finalization_id
                               WHERE result_id = results.id AND state = 'done')"""
        first_ns, last_ns = self._select(query, (start_ns, end_ns))[0]
        return None if first_ns is None else (first_ns, last_ns + 1)

    def count_finalizations(self, start_ns: int, end_ns: int) -> int:
        """Return how many completed finalizations overlap that range."""
        return int(self._select(DONE_DURING, (start_ns, end_ns))[0][0])

    def recorded_modes(self) -> set[str]:
        """Return which of ``zero`` and ``calibration`` the store has any record of."""
        query = "SELECT DISTINCT type FROM events WHERE id IN (SELECT event_id FROM records)"
        return {row[0] for row in self._select(query, ())}

    def last_finalization_settings(self) -> str | None:
        """Return the settings of the last completed finalization, as JSON."""
        return self._last_settings("finalizations WHERE state = 'done'")

    def newest_result_settings(self) -> str | None:
        """Return the settings that the daemon recorded with the newest result, as JSON."""
        return self._last_settings("results")

    def newest_method(self) -> Method | None:
        """Return the method of the newest result."""
        found = self._select("SELECT method_id FROM results ORDER BY id DESC LIMIT 1", ())
        return self._method(found[0][0]) if found else None

    def method_by_id(self, method_id: int) -> Method:
        """Return the method that a `SignalRow` names."""
        return self._method(method_id)

    def signal_rows(self, start_ns: int, end_ns: int) -> Iterator[SignalRow]:
        """Yield the results of that range, by rising time."""
        after = (start_ns, "", _FIRST_SEQ)
        while page := self._select(_PAGE, (*after, end_ns)):
            for row in page:
                row_id, time_ns, run, seq, duration_s, flags, method_id, names_id, channels_id, *blobs = row
                instrument, channels, reagent_cps, reagent_cps_err, cps, cps_err, ion_flags = blobs
                yield SignalRow(
                    row_id,
                    time_ns,
                    run,
                    seq,
                    np.nan if duration_s is None else duration_s,
                    flags,
                    method_id,
                    named_values(self._names(names_id), instrument),
                    named_values(self._names(channels_id), channels),
                    np.frombuffer(reagent_cps, "<f4"),
                    np.frombuffer(reagent_cps_err, "<f4"),
                    np.frombuffer(cps, "<f4"),
                    np.frombuffer(cps_err, "<f4"),
                    np.frombuffer(ion_flags, "<u4"),
                )
            after = page[-1][1:4]

    def rates(self, ids: Sequence[int]) -> dict[int, PackedRates]:
        """Return the rates of the results with these ids. Results that have been deleted are left out."""
        query = f"SELECT id, cps, cps_err, ion_flags FROM results WHERE id IN ({', '.join('?' * len(ids))})"
        return {row[0]: PackedRates(*row[1:]) for row in self._select(query, tuple(ids))}

    def _last_settings(self, rows: str) -> str | None:
        newest = f"SELECT settings_id FROM {rows} ORDER BY id DESC LIMIT 1"
        found = self._select(f"SELECT json FROM settings WHERE id = ({newest})", ())
        return found[0][0] if found else None
