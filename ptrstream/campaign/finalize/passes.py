"""The two passes together: signals are observed one by one, and then converted in blocks."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ptrstream.campaign.finalize.first_pass import FirstPass, Layout
from ptrstream.campaign.finalize.interval import Interval, quality_slot
from ptrstream.campaign.finalize.spool import Spool
from ptrstream.campaign.finalize.stretches import Stretch
from ptrstream.campaign.finalize.timeline import Timeline
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, FlagBits, Method, Quality, Signals, Singles
from ptrstream.quantify.stage import lacks_section

# Few enough for the arrays to stay in the processor's cache, and for a write to take a millisecond or two.
_BLOCK_VALUES, _BLOCK_ROWS = 50_000, 256
_LONG_BLOCK_VALUES = 120_000
_NAMED = 5
_FINAL, _EXCLUDED, _NO_REAGENT = Flag.FINAL.value, Flag.EXCLUDED.value, Flag.NO_REAGENT.value


class Row(NamedTuple):
    time_ns: int
    mode: str
    flags: int
    scalars: tuple[float, ...]
    """The first five fields of a `Normal`, and the humidity."""
    instrument: dict[str, float]
    carried: Any
    """What the caller needs to find the spectrum's rates again."""


@dataclass(slots=True)
class Block:
    """Spectra in a row that share their columns and their stretch."""

    layout: int
    stretch: int
    rows: list[Row] = field(default_factory=list)


class Finals(NamedTuple):
    """The final values of some rows. The rates are those of the compounds, which follow the listed ions."""

    rows: list[Row]
    method: Method
    quality: Quality | None
    compound_cps: Singles
    compound_cps_err: Singles
    ppb: Singles
    ppb_err: Singles
    ion_flags: FlagBits


class Passes:
    """Call `observe` or `pass_by` for each spectrum, then `blocks`, and `convert` for each of those."""

    def __init__(self, config: Config, folder: Path | None = None, *, long_blocks: bool = False) -> None:
        """`folder` is for temporary files."""
        self._block_values = _LONG_BLOCK_VALUES if long_blocks else _BLOCK_VALUES
        self._first = FirstPass(config, folder)
        self._spool: Spool[tuple[int, int, list[tuple[Any, ...]]]] = Spool(folder)
        self._key, self._rows = (-1, -1), list[tuple[Any, ...]]()
        self._interval = lru_cache(16)(self._new_interval)
        self._forms: Counter[tuple[str, str]] = Counter()
        self.count = self.values = self.excluded = 0
        self.first_ns, self.last_ns = 2**63 - 1, -(2**63)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()
        self._first.spool.close()

    def pass_by(self, signals: Signals) -> None:
        """For a spectrum that may be part of a zero or calibration, and gets no values itself."""
        self._first.observe(signals)

    def observe(self, signals: Signals, carried: Any) -> None:
        (mode, flags, normal, humidity, instrument, _), layout, stretch = self._first.observe(signals)
        key, size, time_ns = (layout.number, stretch.number), layout.columns.mz.size, signals.time_ns
        if key != self._key or len(self._rows) >= min(_BLOCK_ROWS, self._block_values / max(size, 1)):
            self._flush()
            self._key = key
        bits = int(flags) | _FINAL | (0 if layout.has_ppb else _NO_REAGENT)
        self._rows.append((time_ns, mode, bits, (*normal[:5], humidity), instrument, carried))
        self.count, self.values = self.count + 1, self.values + size
        self.excluded += bool(bits & _EXCLUDED)
        self.first_ns, self.last_ns = min(self.first_ns, time_ns), max(self.last_ns, time_ns)

    def finish(self) -> Timeline:
        """End the first pass."""
        first = self._first
        self._flush()
        first.finish()
        if self.count:
            lists = ((layout.columns, layout.chemistry) for layout in first.layouts)
            first.exclusions.check(self.first_ns, self.last_ns + 1, lists)
        self._timeline = Timeline(first)
        return self._timeline

    def blocks(self) -> Iterator[Block]:
        for layout, stretch, rows in self._spool:
            yield Block(layout, stretch, list(map(Row._make, rows)))

    def listed(self, block: Block) -> int:
        return self._first.layouts[block.layout].columns.listed

    def convert(self, block: Block, cps: Singles, cps_err: Singles, ion_flags: FlagBits) -> Iterator[Finals]:
        """The arrays have a row for each of the block's, and a column for each listed ion."""
        layout, stretch = self._first.layouts[block.layout], self._first.stretches.all[block.stretch]
        columns, timeline = layout.columns, self._timeline
        time_ns = np.array([row.time_ns for row in block.rows], np.int64)
        scalars = np.array([row.scalars for row in block.rows])
        zeros, calibrations = (
            np.searchsorted(np.array([knot.time_ns for knot in knots], np.int64), time_ns, "right")
            for knots in (timeline.zeros(stretch), timeline.calibrations(stretch))
        )
        cuts = np.flatnonzero(np.diff([zeros, calibrations, quality_slot(time_ns)]).any(axis=0)) + 1
        for start, stop in itertools.pairwise([0, *cuts.tolist(), time_ns.size]):
            part = slice(start, stop)
            interval = self._interval(layout, stretch, zeros.item(start), calibrations.item(start))
            ppb, ppb_err, flags = interval.convert(time_ns[part], scalars[part], cps[part], cps_err[part])
            flags |= columns.combine_flags(ion_flags[part])
            if (cells := self._first.exclusions.cells(time_ns[part], columns, layout.chemistry)) is not None:
                ppb[cells] = ppb_err[cells] = np.nan
                flags[cells] |= _EXCLUDED
            if not layout.has_ppb:
                ppb[:] = ppb_err[:] = np.nan
            for key, ages_s in interval.ages_s(time_ns[part]).items():
                for row, age_s in zip(block.rows[part], ages_s, strict=True):
                    row.instrument[key] = age_s
            sums = sums_err = np.empty((stop - start, 0), np.float32)
            if columns.mz.size > columns.listed:
                factors, added = columns.term_factor, np.s_[:, columns.listed :]
                sums = columns.combine(cps[part], factors)[added].astype(np.float32)
                sums_err = columns.combine_errors(cps_err[part], factors)[added].astype(np.float32)
            quality = interval.quality(time_ns[part], scalars[part]) if layout.has_ppb else None
            yield Finals(block.rows[part], layout.method, quality, sums, sums_err, ppb, ppb_err, flags)

    def account(self) -> list[str]:
        """What the user should know, after the second pass."""
        timeline = self._timeline
        lines = [event.message for event in timeline.notices.take(0)]
        lines += [
            lacks_section(name)
            for name in dict.fromkeys(each.chemistry for each in self._first.layouts if not each.has_ppb)
        ]
        for calibration in timeline.refusals[:_NAMED]:
            first, *rest = (compound for compound in calibration.compounds if compound.problem)
            what = f"{first.name} ({first.problem})" + (f" and {len(rest)} more" if rest else "")
            lines.append(f"the calibration of {iso_time(calibration.start_ns)} is not applied to {what}")
        if (more := len(timeline.refusals) - _NAMED) > 0:
            lines.append(f"calibrations that are likewise not applied, in whole or in part: {more}")
        counts = (
            f"{mode}s used: {timeline.used[mode]}"
            + (f", left out: {timeline.left_out[mode]}" if timeline.left_out[mode] else "")
            for mode in (ZERO, CALIBRATION)
        )
        lines.append("; ".join(counts))
        for form in ("exponential", "by humidity"):
            names = [key[1] for key, _ in self._forms.most_common() if key[0] == form]
            if names:
                others = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
                lines.append(f"backgrounds that are at times {form}: {', '.join(names[:_NAMED])}{others}")
        return lines

    def _new_interval(self, layout: Layout, stretch: Stretch, zeros: int, calibrations: int) -> Interval:
        interval = Interval(self._timeline, layout, stretch, zeros, calibrations)
        if between := interval.between:
            for form, which in (("exponential", between.decaying), ("by humidity", between.following)):
                self._forms.update((form, layout.method.ions[column].name) for column in which.tolist())
        return interval

    def _flush(self) -> None:
        if self._rows:
            self._spool.put((*self._key, self._rows))
            self._rows = []
