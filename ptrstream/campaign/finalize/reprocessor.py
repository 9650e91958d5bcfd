"""Reprocess signals in two passes: normalise them one by one, and then convert them to ppb in blocks."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ptrstream.campaign.finalize.first_pass import ColumnSet, FirstPass
from ptrstream.campaign.finalize.interpolation import InterpolatedResponse, quality_slot
from ptrstream.campaign.finalize.spool import Spool
from ptrstream.campaign.finalize.stretches import StableStretch
from ptrstream.campaign.finalize.timeline import CalibrationTimeline
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, FlagBits, Method, Quality, Signals, Singles
from ptrstream.quantify.stage import missing_section_notice

# Blocks are so small that the arrays stay in the processor's cache, and a write takes a millisecond or two.
_BLOCK_VALUES, _BLOCK_ROWS = 50_000, 256
_LONG_BLOCK_VALUES = 120_000
_NAMED_IN_SUMMARY = 5
_FINAL, _EXCLUDED, _NO_REAGENT = Flag.FINAL.value, Flag.EXCLUDED.value, Flag.NO_REAGENT.value


class PendingRow(NamedTuple):
    """One spectrum between the two passes."""

    time_ns: int
    mode: str
    flags: int
    conditions: tuple[float, ...]
    """The first five fields of `NormalisationFactors`, and the humidity."""
    instrument: dict[str, float]
    payload: Any
    """What the caller needs to find the spectrum's rates again."""


@dataclass(slots=True)
class RowBlock:
    """Consecutive spectra that share their column set and their stretch, both given by number."""

    column_set: int
    stretch: int
    rows: list[PendingRow] = field(default_factory=list)


class FinalValues(NamedTuple):
    """The final values of some rows. The arrays have a row for each.

    `compound_cps` holds only the compounds, which follow the listed ions. The other arrays have all columns.
    """

    rows: list[PendingRow]
    method: Method
    quality: Quality | None
    compound_cps: Singles
    compound_cps_err: Singles
    ppb: Singles
    ppb_err: Singles
    ion_flags: FlagBits


class Reprocessor:
    """Runs both passes. What it keeps between them waits in temporary files in `folder`.

    Call `add` or `add_outside_range` for each spectrum, then `finish`. Then call `convert` for each of the
    `blocks`. With `long_blocks` they are larger, which is faster but holds the store's lock for longer.
    """

    def __init__(self, config: Config, folder: Path | None = None, *, long_blocks: bool = False) -> None:
        self._block_values = _LONG_BLOCK_VALUES if long_blocks else _BLOCK_VALUES
        self._first_pass = FirstPass(config, folder)
        self._spool: Spool[tuple[int, int, list[tuple[Any, ...]]]] = Spool(folder)
        self._key, self._rows = (-1, -1), list[tuple[Any, ...]]()
        self._response = lru_cache(16)(self._new_response)
        self._background_forms: Counter[tuple[str, str]] = Counter()
        self.count = self.values = self.excluded = 0
        """The numbers of spectra, of values in all their columns, and of spectra that are excluded."""
        self.first_ns, self.last_ns = 2**63 - 1, -(2**63)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()
        self._first_pass.spool.close()

    def add_outside_range(self, signals: Signals) -> None:
        """Add a spectrum that may be part of a zero or a calibration, but gets no final values itself."""
        self._first_pass.add(signals)

    def add(self, signals: Signals, payload: Any) -> None:
        """Add a spectrum that is to get final values. `payload` comes back in its `PendingRow`."""
        spectrum, column_set, stretch = self._first_pass.add(signals)
        mode, flags, normalisation, humidity, instrument, _ = spectrum
        key, size, time_ns = (column_set.number, stretch.number), column_set.columns.mz.size, signals.time_ns
        if key != self._key or len(self._rows) >= min(_BLOCK_ROWS, self._block_values / max(size, 1)):
            self._flush()
            self._key = key
        bits = int(flags) | _FINAL | (0 if column_set.has_ppb else _NO_REAGENT)
        self._rows.append((time_ns, mode, bits, (*normalisation[:5], humidity), instrument, payload))
        self.count, self.values = self.count + 1, self.values + size
        self.excluded += bool(bits & _EXCLUDED)
        self.first_ns, self.last_ns = min(self.first_ns, time_ns), max(self.last_ns, time_ns)

    def finish(self) -> CalibrationTimeline:
        """End the first pass, and return its zeros and calibrations."""
        first_pass = self._first_pass
        self._flush()
        first_pass.finish()
        if self.count:
            lists = ((column_set.columns, column_set.chemistry) for column_set in first_pass.column_sets)
            first_pass.exclusions.check(self.first_ns, self.last_ns + 1, lists)
        self._timeline = CalibrationTimeline(first_pass)
        return self._timeline

    def blocks(self) -> Iterator[RowBlock]:
        """Yield the spectra that were added, in their order."""
        for column_set, stretch, rows in self._spool:
            yield RowBlock(column_set, stretch, list(map(PendingRow._make, rows)))

    def listed(self, block: RowBlock) -> int:
        """Return the number of listed ions in a block."""
        return self._first_pass.column_sets[block.column_set].columns.listed

    def convert(
        self, block: RowBlock, cps: Singles, cps_err: Singles, ion_flags: FlagBits
    ) -> Iterator[FinalValues]:
        """Yield the final values of a block, in parts. The arrays have the shape (rows, listed ions)."""
        column_set = self._first_pass.column_sets[block.column_set]
        stretch = self._first_pass.stretches.all[block.stretch]
        columns, timeline = column_set.columns, self._timeline
        time_ns = np.array([row.time_ns for row in block.rows], np.int64)
        conditions = np.array([row.conditions for row in block.rows])
        zeros, calibrations = (
            np.searchsorted(np.array([point.time_ns for point in points], np.int64), time_ns, "right")
            for points in (timeline.zeros(stretch), timeline.calibrations(stretch))
        )
        # The block is cut wherever a zero, a calibration or a new slot of quality comes.
        cuts = np.flatnonzero(np.diff([zeros, calibrations, quality_slot(time_ns)]).any(axis=0)) + 1
        for start, stop in itertools.pairwise([0, *cuts.tolist(), time_ns.size]):
            part = slice(start, stop)
            response = self._response(column_set, stretch, zeros.item(start), calibrations.item(start))
            ppb, ppb_err, flags = response.convert(time_ns[part], conditions[part], cps[part], cps_err[part])
            flags |= columns.combine_flags(ion_flags[part])
            cells = self._first_pass.exclusions.cells(time_ns[part], columns, column_set.chemistry)
            if cells is not None:
                ppb[cells] = ppb_err[cells] = np.nan
                flags[cells] |= _EXCLUDED
            if not column_set.has_ppb:
                ppb[:] = ppb_err[:] = np.nan
            for key, ages_s in response.ages_s(time_ns[part]).items():
                for row, age_s in zip(block.rows[part], ages_s, strict=True):
                    row.instrument[key] = age_s
            compound_cps = compound_cps_err = np.empty((stop - start, 0), np.float32)
            if columns.mz.size > columns.listed:
                factors, added = columns.term_factor, np.s_[:, columns.listed :]
                compound_cps = columns.combine(cps[part], factors)[added].astype(np.float32)
                compound_cps_err = columns.combine_errors(cps_err[part], factors)[added].astype(np.float32)
            quality = response.quality(time_ns[part], conditions[part]) if column_set.has_ppb else None
            yield FinalValues(
                block.rows[part],
                column_set.method,
                quality,
                compound_cps,
                compound_cps_err,
                ppb,
                ppb_err,
                flags,
            )

    def summary(self) -> list[str]:
        """Return the lines that the user should read after the second pass."""
        timeline = self._timeline
        lines = [event.message for event in timeline.notices.take(0)]
        lines += [
            missing_section_notice(name)
            for name in dict.fromkeys(
                each.chemistry for each in self._first_pass.column_sets if not each.has_ppb
            )
        ]
        for calibration in timeline.refusals[:_NAMED_IN_SUMMARY]:
            first, *rest = (compound for compound in calibration.compounds if compound.problem)
            what = f"{first.name} ({first.problem})" + (f" and {len(rest)} more" if rest else "")
            lines.append(f"the calibration of {iso_time(calibration.start_ns)} is not applied to {what}")
        if (more := len(timeline.refusals) - _NAMED_IN_SUMMARY) > 0:
            lines.append(f"calibrations that are likewise not applied, in whole or in part: {more}")
        counts = (
            f"{mode}s used: {timeline.used[mode]}"
            + (f", left out: {timeline.left_out[mode]}" if timeline.left_out[mode] else "")
            for mode in (ZERO, CALIBRATION)
        )
        lines.append("; ".join(counts))
        for form in ("exponential", "by humidity"):
            names = [key[1] for key, _ in self._background_forms.most_common() if key[0] == form]
            if names:
                shown, more = ", ".join(names[:_NAMED_IN_SUMMARY]), len(names) - _NAMED_IN_SUMMARY
                others = f" and {more} more" if more > 0 else ""
                lines.append(f"backgrounds that are at times {form}: {shown}{others}")
        return lines

    def _new_response(
        self, column_set: ColumnSet, stretch: StableStretch, zeros: int, calibrations: int
    ) -> InterpolatedResponse:
        response = InterpolatedResponse(self._timeline, column_set, stretch, zeros, calibrations)
        if background := response.interpolated_background:
            for form, which in (
                ("exponential", background.decaying_columns),
                ("by humidity", background.by_humidity_columns),
            ):
                self._background_forms.update(
                    (form, column_set.method.ions[column].name) for column in which.tolist()
                )
        return response

    def _flush(self) -> None:
        if self._rows:
            self._spool.put((*self._key, self._rows))
            self._rows = []
