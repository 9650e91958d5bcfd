"""Write ICARTT 2.0: one file, or one for each UTC day. Rows wait in a scratch file for the header."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from ptrstream.campaign.export import icartt_header
from ptrstream.campaign.export.columns import (
    QUANTITIES,
    UniqueNames,
    channel_unit,
    describe_quantity,
    values_of,
)
from ptrstream.campaign.export.icartt_header import ABOVE_LIMIT, MISSING, IcarttVariable
from ptrstream.campaign.export.provenance import RowCounts, averaging_text, software_version
from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.campaign.export.scratch import scratch_file
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.ion_columns import OutputIonColumns
from ptrstream.model import Flag, Ints, Origin, Quality

_DAY_US = 86_400 * 10**6
_LONGEST_NAME = 31
_NUMPY_RENAMES = ("file", "print", "return")
"""numpy changes these column names when it reads a file, so they are never used."""
_DEFAULT_QUANTITIES = ("ppb", "ppb_err", "lod_ppb", "flags")


@dataclass(slots=True)
class _DayFile:
    """What is known of the rows of one file."""

    day: int
    last_us: int
    counts: RowCounts = field(default_factory=RowCounts)
    step_us: int = 0
    """The time between rows. It is 0 unless all rows are evenly spaced."""

    @property
    def date(self) -> date:
        return date(1970, 1, 1) + timedelta(days=self.day)


class IcarttWriter:
    """The `ExportWriter` for ICARTT. If `out` is a folder, it gets one file for each day.

    `channels` gives the full name of each channel. It need only be complete when `finish` is called.
    """

    def __init__(
        self,
        out: Path,
        request: ExportRequest,
        stack: ExitStack,
        channels: Mapping[str, str],
        say: Callable[[str], None],
    ) -> None:
        icartt_header.check_metadata(request.settings, names_files=out.is_dir())
        self._out, self._request, self._full_names, self._say = out, request, channels, say
        self._single = None if out.is_dir() else stack.enter_context(OutputFile(out))
        self._scratch = stack.enter_context(scratch_file(out))
        self._quantities = request.values or _DEFAULT_QUANTITIES
        self._formats = "".join(",%.7g" if QUANTITIES[q].dtype == "f4" else ",%d" for q in self._quantities)
        self._columns = OutputIonColumns()
        self._modes: dict[str, int] = {}
        names = dict.fromkeys(category.name for category in request.settings.categories)
        self._categories = {name: code for code, name in enumerate(names, 1)}
        self._files: list[_DayFile] = []
        self._quality: Quality | None = None
        self._origins = np.zeros(0, np.int64)  # A bit for each Origin that an ion has had.
        self._accuracy = np.zeros(0)

    def write(self, row: ExportRow) -> None:
        result, request = row.result, self._request
        start_us, end_us = result.time_ns // 1000, row.end_ns // 1000
        if not self._files or (self._single is None and start_us // _DAY_US != self._files[-1].day):
            self._files.append(_DayFile(start_us // _DAY_US, start_us))
        day_file = self._files[-1]
        step_us, day_file.last_us = start_us - day_file.last_us, start_us
        day_file.step_us = step_us if day_file.counts.rows == 1 or step_us == day_file.step_us else 0
        day_file.counts.add(row)

        times = (start_us, end_us, (start_us + end_us) // 2)
        cells = [f"{(t - day_file.day * _DAY_US) / 1e6:.6f}".rstrip("0").rstrip(".") for t in times]
        codes = [self._modes.setdefault(result.mode, len(self._modes) + 1), int(result.flags), row.spectra]
        codes += [self._categories.get(row.category, 0)] * bool(self._categories)
        codes += [row.step] * request.has_steps
        channels = (result.channels.get(name, math.nan) for name in request.channels)
        cells += [*map(str, codes), *(f"{v if math.isfinite(v) else MISSING:.10g}" for v in channels)]

        positions = self._columns.places(result.method)
        table = np.full((len(self._columns.ions), len(self._quantities)), np.nan)
        for column, quantity in enumerate(self._quantities):
            table[positions, column] = values_of(result, quantity)
            if quantity == "ppb":
                saturated = (result.ion_flags & Flag.SATURATED.value > 0) & np.isfinite(result.ppb)
                table[positions[saturated], column] = ABOVE_LIMIT
        table[~np.isfinite(table)] = MISSING
        numbers = self._formats * len(table) % tuple(table.ravel().tolist())
        self._scratch.write(f"{','.join(cells)}{numbers}\n".encode("ascii"))
        if result.quality is not self._quality:
            self._track_quality(result.quality, positions)

    def finish(self) -> list[str]:
        settings, written = self._request.settings, []
        self._track_quality(None, np.zeros(0, np.int64))
        variables, special = self._describe()
        self._scratch.seek(0)
        for day_file in self._files:
            name = icartt_header.file_name(settings, day_file.date)
            # The standard gives an interval only to even steps of up to a second.
            interval_s = day_file.step_us / 1e6 if day_file.step_us <= 10**6 else 0.0
            about = (
                f"{day_file.counts.text} {averaging_text(self._request)} "
                "Values below the detection limit are given as measured. "
                f"{ABOVE_LIMIT} stands for a saturated detector. Written by {software_version()}."
            )
            with self._single or OutputFile(self._out / name) as file:
                file.write(
                    icartt_header.header(self._request, day_file.date, interval_s, variables, special, about)
                )
                for _ in range(day_file.counts.rows):
                    line = self._scratch.readline()
                    later_ions = f",{MISSING}".encode() * (len(variables) - 1 - line.count(b","))
                    file.write(line[:-1] + later_ions + b"\n")
                written.append(str(file.commit()))
            if self._single and not icartt_header.is_well_named(self._out.name, settings, day_file.date):
                self._say(f"{self._out}: an archive will want a name such as {name}")
        return written

    def _track_quality(self, quality: Quality | None, positions: Ints) -> None:
        """Keep each ion's origins and its worst accuracy, for the special comments."""
        self._quality = quality
        if new := len(self._columns.ions) - self._origins.size:
            self._origins = np.pad(self._origins, (0, new))
            self._accuracy = np.pad(self._accuracy, (0, new), constant_values=np.nan)
        if quality is not None:
            self._origins[positions] |= 1 << quality.origin.astype(np.int64)
            self._accuracy[positions] = np.fmax(self._accuracy[positions], quality.accuracy)

    def _describe(self) -> tuple[list[IcarttVariable], list[str]]:
        """Return the variables in the order of `write`, and the special comments."""
        variables = [
            IcarttVariable(f"Time_{end}", "seconds", f"Time_{end}", f"{meaning} in seconds from 00:00 UTC")
            for end, meaning in (("Start", "Start"), ("Stop", "End"), ("Mid", "Middle"))
        ]
        coded = {"Mode": "What was sampled", "Flags": "Flags of the spectrum", "Spectra": "Number of spectra"}
        special = [
            _legend("Mode", self._modes),
            _legend("Flags and the variables ending in _flags are sums of", {f.text: f.value for f in Flag}),
        ]
        if self._categories:
            coded["Category"] = "Category; 0 for none"
            special.append(_legend("Category", self._categories))
        if self._request.has_steps:
            coded["Step"] = "Step within the mode; 0 for none"
        if "origin" in self._quantities:
            special.append(_legend("Variables ending in _origin", {o.name.lower(): o.value for o in Origin}))
        variables += [IcarttVariable(name, "none", name, meaning) for name, meaning in coded.items()]
        names = UniqueNames(_LONGEST_NAME, (*(variable.name for variable in variables), *_NUMPY_RENAMES))
        # Ions choose first, and with room for every ending, so that their names do not depend on the options.
        endings = tuple(quantity.ending for quantity in QUANTITIES.values())
        stems = [names.make(name, endings) for name in self._columns.ions]
        intensities = any(day_file.counts.intensities for day_file in self._files)
        for given in self._request.channels:
            name, full = names.make(given), self._full_names.get(given, given)
            variables.append(IcarttVariable(name, channel_unit(full, intensities), name, f"Channel {full}"))
        for stem, (name, ion) in zip(stems, self._columns.ions.items(), strict=True):
            what = f"{name} ({f'{ion.ion} at ' if ion.ion else ''}m/z {ion.mz:.4f})"
            for key in self._quantities:
                quantity = describe_quantity(key, intensities)
                short = stem + quantity.ending
                variables.append(
                    IcarttVariable(short, quantity.icartt_unit, short, f"{what}: {quantity.meaning}")
                )
        return variables, [*special, *self._sensitivities(stems)]

    def _sensitivities(self, stems: list[str]) -> Iterator[str]:
        for stem, bits, accuracy in zip(stems, self._origins.tolist(), self._accuracy.tolist(), strict=True):
            origins = " and ".join(o.name.lower() for o in Origin if o and bits >> o & 1) or "none"
            worst = f"{100 * accuracy:.1f}% (one sigma) at worst" if math.isfinite(accuracy) else "unknown"
            yield f"{stem}: origin of the sensitivity {origins}; accuracy {worst}"


def _legend(title: str, codes: Mapping[str, int]) -> str:
    return f"{title}: " + "; ".join(f"{code} = {name}" for name, code in codes.items())
