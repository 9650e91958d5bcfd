"""Read the rows of count-rate tables as signals, which are then quantified like those of spectra."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ptrstream._support.channel_names import match_channel
from ptrstream.config import Config
from ptrstream.config.sections.modes import AMBIENT, MARK_PREFIX, mode_name
from ptrstream.extract.chemistry_switch import ChemistrySwitch
from ptrstream.formats.peak_lists.peaks import MAX_NAME_LENGTH, clean_name
from ptrstream.formats.tables.header import Heading
from ptrstream.formats.tables.numbers import read_cells
from ptrstream.formats.tables.table import BadLine, TableRow, TraceTable
from ptrstream.model import MAX_CHANNELS, NO_FLAGS, Basis, Flag, Floats, InputError, Peak, Signals
from ptrstream.quantify.tables.layout import TableLayout, match_columns

# The quantify stage decides these anew.
_NOT_INHERITED = (
    *(Flag.K_ASSUMED, Flag.BEYOND_CURVE, Flag.NO_REAGENT, Flag.NO_REACTOR),
    *(Flag.REAGENT_DEPLETED, Flag.NO_ZERO, Flag.NO_CALIBRATION),
)
_INHERITED = {str(flag.name).lower(): flag for flag in Flag if flag not in _NOT_INHERITED}
_RESULT_SUFFIXES = ("_ppb", "_ppb_err", "_cps_err", "_flags", "_accuracy", "_sensitivity", "_origin")
_ERROR_SUFFIX = re.compile(r"[ _(](err(or)?|sd|std(ev)?|sigma|unc(ertainty)?|lod)\)?$", re.IGNORECASE)
_FILL_VALUES = (-999.0, -9999.0, -99999.0, -999999.0)
# A few times the signal of the brightest ion sources.
_LARGEST_REAGENT_CPS = 2e8


class TableSignals:
    """Reads one table after another, so that zeros and calibrations from one hold for the next.

    `configs` and the peak `lists` are both by chemistry.
    """

    def __init__(self, configs: Mapping[str, Config], lists: Mapping[str, Sequence[Peak] | None]) -> None:
        self._configs, self._lists = configs, lists
        self._switch = ChemistrySwitch(configs[""])
        self._bases: dict[str, Basis] = {}

    def read(self, table: TraceTable, notes: list[str]) -> Iterator[Signals | BadLine]:
        """Yield each row's signals, and the lines that cannot be read. Notes for the user go to `notes`."""
        columns = _ColumnRoles(table, self._configs, self._lists)
        traces: dict[str, _IonTraces] = {}
        zone_noted = False
        for seq, row in enumerate(table.rows()):
            if isinstance(row, BadLine):
                yield row
                continue
            values, faults = read_cells([row.cells[k] for k in columns.numeric], table.mark)
            values = columns.by_column(values)
            for column in (columns.numeric[fault] for fault in faults):
                if column in columns.ions:
                    cell, heading = row.cells[column][:40], table.headings[column].text
                    yield BadLine(row.line, f"{cell!r} under {heading!r} is not a number")
                    break
            channels = columns.channels(row, values)
            name, flags, events = self._switch.update(row.time_ns, channels, columns.chemistry(values))
            if name not in traces:
                layout = columns.layout(name)
                if layout.basis != self._bases.get(name):
                    self._bases[name] = layout.basis
                traces[name] = _IonTraces(table, layout, columns, self._configs[name])
                notes += [*layout.notes, *traces[name].warnings(values)]
            if row.zone_assumed:
                flags |= Flag.TIME_ZONE_ASSUMED
                notes += (
                    [] if zone_noted else ["times without a zone are taken as UTC; see instrument.timezone"]
                )
                zone_noted = True
            cps, cps_err, ion_flags = traces[name].rates(row, values)
            listed = len(self._bases[name].peaks)
            yield Signals(
                run=table.path.name,
                seq=seq,
                time_ns=row.time_ns,
                duration_s=traces[name].duration_s,
                flags=flags | _flags(row, columns.flags),
                axis=None,
                residual_ppm=math.nan,
                basis=self._bases[name],
                cps=cps[:listed].astype(np.float32),
                cps_err=cps_err[:listed].astype(np.float32),
                ion_flags=np.array(ion_flags[:listed], np.uint32),
                reagent_cps=cps[listed:].astype(np.float32),
                reagent_cps_err=cps_err[listed:].astype(np.float32),
                instrument={},
                channels=channels,
                events=events,
            )


class _ColumnRoles:
    """Sorts the columns of one table into ions, their errors and flags, and channels."""

    def __init__(
        self, table: TraceTable, configs: Mapping[str, Config], lists: Mapping[str, Sequence[Peak] | None]
    ) -> None:
        self._table, self._configs, self._lists = table, configs, lists
        headings = {k: table.headings[k] for k in table.values}
        own = {heading.text.lower(): k for k, heading in headings.items()}
        self._mode, self.flags = own.get("mode"), own.get("flags")
        first = next((row for row in table.rows() if isinstance(row, TableRow)), None)
        # Our own output has a mass axis if it was made from spectra.
        self._from_tof = bool(first and "cal_a" in own and first.cells[own["cal_a"]])
        self._rates = {k: h for k, h in headings.items() if h.unit in ("", "rate") and not self._is_result(h)}
        self._labelled: dict[str, list[int]] = {}
        for k, heading in self._rates.items():
            if heading.chemistry:
                if heading.chemistry not in configs:
                    raise InputError(f"{table.path}: {heading.text!r} needs a section in [[chemistries]]")
                self._labelled.setdefault(heading.chemistry, []).append(k)
        self.ions = {k for k, h in self._rates.items() if h.mz or h.unit}
        for name in ("", *(chemistry.name for chemistry in configs[""].chemistries)):
            self.ions |= set(self.layout(name).columns.tolist()) - {-1}
        if not self.ions:
            raise InputError(
                f"{table.path}: has no column of count rates; such a heading is a name of the peak list, "
                "a formula such as C3H7O+ or a mass such as m59, and any unit in it is cps"
            )
        self.companions = {
            (h.name, h.chemistry, "error" if h.unit == "error" else "flags"): k
            for k, h in headings.items()
            if h.unit == "error" or h.text.endswith("_flags")
        }
        self._channels = {
            h.text: k
            for k, h in headings.items()
            if k not in self.ions and k != self.flags and not self._is_result(h)
        }
        if len(self._channels) > MAX_CHANNELS:
            raise InputError(f"{table.path}: has more than the limit of {MAX_CHANNELS:,} other columns")
        errors = (k for k, heading in headings.items() if heading.unit == "error")
        self.numeric = sorted({*self.ions, *self._channels.values(), *errors})
        self._numeric = np.array(self.numeric, np.int64)
        wanted = [test.channel for mode in configs[""].modes for test in mode.conditions if test.channel]
        self._rules_have_channels = all(match_channel(channel, self._channels) for channel in wanted)

    @staticmethod
    def _is_result(heading: Heading) -> bool:
        """Return whether a column holds something about an ion other than its rate."""
        derived = heading.unit == "other" or bool(_ERROR_SUFFIX.search(heading.name))
        return heading.text.endswith(_RESULT_SUFFIXES) or (derived and heading.mz is not None)

    def layout(self, name: str) -> TableLayout:
        label = name if name in self._labelled else ""
        headings = {k: heading for k, heading in self._rates.items() if heading.chemistry == label}
        try:
            return match_columns(headings, self._lists[name], self._configs[name], name, self._from_tof)
        except ValueError as error:
            raise InputError(f"{self._table.path}: {error}") from None

    def by_column(self, values: Floats) -> Floats:
        """Put the numeric columns' values at their places in the row. A last NaN serves the index -1."""
        by_column = np.full(len(self._table.headings) + 1, np.nan)
        by_column[self._numeric] = np.where(np.isin(values, _FILL_VALUES), np.nan, values)
        return by_column

    def chemistry(self, values: Floats) -> str | None:
        """Return a row's reagent ion. Our own output shows it by the columns that it fills."""
        filled = (name for name, indices in self._labelled.items() if np.isfinite(values[indices]).any())
        return next(filled, self._configs[""].reagent_ion) if self._labelled else None

    def channels(self, row: TableRow, values: Floats) -> dict[str, float]:
        """Return a row's channels. A column of modes counts as modes that were set by hand."""
        channels = {name: values.item(k) for name, k in self._channels.items()}
        if self._mode is not None and math.isnan(values.item(self._mode)):
            text = clean_name(unicodedata.normalize("NFKC", row.cells[self._mode][:MAX_NAME_LENGTH]))
            mode = mode_name(re.sub(r"^'(?=[=+@-])|\.$", "", text)) or AMBIENT
            # Ambient is also what a table says when it was written without any modes configured.
            if mode != AMBIENT or not self._rules_have_channels:
                channels[MARK_PREFIX + mode] = 1.0
        return channels


class _IonTraces:
    """Reads the count rates of one chemistry from one table, and gives them counting errors."""

    def __init__(self, table: TraceTable, layout: TableLayout, columns: _ColumnRoles, config: Config) -> None:
        settings, self._layout = config.tables, layout
        scanned = len(columns.ions) if layout.quadrupole else 1
        if table.step_s is None and settings.dwell_s is None:
            raise InputError(f"{table.path}: one row gives no time step; set tables.dwell_s")
        self.duration_s = table.step_s or (settings.dwell_s or 0.0) * scanned
        # Times may be rounded, and a scan's pauses are not part of the dwell time.
        if (settings.dwell_s or 0.0) > 2.0 * self.duration_s:
            step = f"the {self.duration_s:g} s between rows"
            raise InputError(f"{table.path}: tables.dwell_s is longer than {step}; is it in seconds?")
        own = {round(mz): seconds for mz, seconds in settings.dwell_by_mz}
        left_s = self.duration_s - sum(own.values()) if layout.quadrupole else self.duration_s
        usual_s = settings.dwell_s or left_s / max(scanned - len(own), 1)
        self._dwell_s = np.array([own.get(round(mz), usual_s) for mz in layout.mz.tolist()])
        if (self._dwell_s <= 0.0).any():
            raise InputError(f"{table.path}: tables.dwell_by_mz leaves the other masses no time in a row")
        # A duty-cycle correction is undone, so that counting errors are right and it is applied only once.
        self._scale = np.sqrt(layout.mz / settings.duty_cycle_mz) if settings.duty_cycle_mz else 1.0
        keys = [(table.headings[k].name, table.headings[k].chemistry) for k in layout.columns.tolist()]
        errors, flags = (
            [columns.companions.get((*key, kind), -1) for key in keys] for kind in ("error", "flags")
        )
        self._errors = np.where(layout.columns < 0, -1, errors).astype(np.int64)
        self._flags = [(row, k) for row, k in enumerate(flags) if k >= 0 and layout.columns[row] >= 0]
        self._absent: list[int] = np.where(layout.columns < 0, Flag.NOT_RECORDED.value, 0).tolist()

    def warnings(self, values: Floats) -> Iterator[str]:
        """Yield a note for each reagent ion that seems to have been multiplied by its factor already."""
        basis, indices = self._layout.basis, self._layout.columns.tolist()
        for reagent, column in zip(basis.reagents, indices[len(basis.peaks) :], strict=True):
            if reagent.factor > 1 and values[column] * reagent.factor > _LARGEST_REAGENT_CPS:
                yield (
                    f"m/z {reagent.mz:.0f} reads {values[column]:.3g} cps "
                    f"and is multiplied by {reagent.factor:g}; "
                    "if that has been done already, give it a factor of 1 in reagent.ions"
                )

    def rates(self, row: TableRow, values: Floats) -> tuple[Floats, Floats, list[int]]:
        """Return the cps, their errors and the flags, for each peak and then each reagent ion."""
        cps = values[self._layout.columns] * self._scale
        # No count at all is still uncertain by about one.
        poisson = np.sqrt(np.maximum(cps * self._dwell_s, 1.0)) / self._dwell_s
        stated = values[self._errors] * self._scale
        flags = self._absent.copy()
        for column, k in self._flags:
            flags[column] = _flags(row, k).value
        return cps, np.where(stated > 0.0, stated, poisson), flags


def _flags(row: TableRow, column: int | None) -> Flag:
    flags = NO_FLAGS
    for word in row.cells[column].split(";") if column is not None and row.cells[column] else ():
        flags |= _INHERITED.get(word.strip(), NO_FLAGS)
    return flags
