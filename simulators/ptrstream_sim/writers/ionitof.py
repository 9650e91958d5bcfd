"""The IoniTOF layout, as public readers describe it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ptrstream.model import Flag, Floats, MassAxis, Spectrum
from ptrstream_sim.writers import peak_table
from ptrstream_sim.writers.base import Writer, compress, latin1, padded

SECONDS_1904_TO_1970 = 2_082_844_800
CALIBRANTS_MZ = (21.0221, 203.943)
_SETTING_CHANNELS = ("PrimionIdx[]", "TransmissionIdx[]")
_NAME_AND_UNIT = re.compile(r"(.*\S)\[([^\[\]]*)\]")


class IonitofWriter(Writer):
    """Writes a file in the IoniTOF layout."""

    @staticmethod
    def refusal(spectrum: Spectrum) -> str | None:
        setup = spectrum.setup
        unfit = {
            "a trimmed spectrum": setup.recorded,
            "an unknown count scale": not setup.scale_known,
            "negative ions": setup.polarity < 0,
        }
        what = next((what for what, found in unfit.items() if found), None)
        return what and f"the ionitof layout cannot describe {what}; use the tofdaq layout"

    @staticmethod
    def losses(spectrum: Spectrum) -> list[str]:
        setup = spectrum.setup
        lost = {
            "the peak table's k and multiplier": any(peak.k or peak.multiplier != 1 for peak in setup.peaks),
            "the stored calibration's exponent": spectrum.axis and spectrum.axis.exponent != 0.5,
            "a time with no zone": spectrum.flags & Flag.TIME_ZONE_ASSUMED,
            "saturation warnings": spectrum.flags & Flag.SATURATED,
        }
        return [what for what, found in lost.items() if found]

    def _lay_out(self) -> None:
        first, setup = self._first, self._first.setup
        numbers = {
            "Single Spec Duration (ms)": first.duration_s * 1e3,
            "Timebin width (ps)": setup.sample_interval_s and setup.sample_interval_s * 1e12,
            "Pulsing Period (ns)": first.extractions and first.duration_s * 1e9 / first.extractions,
            "PoissonDeadTime (ns)": (setup.dead_time_s or 0.0) * 1e9,
            "Start Delay (ns)": 0.0,
            "UTC_Offset": 0.0,
            "FileCreatedTime_UTC": first.time_ns / 1e9 + SECONDS_1904_TO_1970,
        }
        self._file.attrs["InstrumentType"] = latin1(["ptrstream simulator"])
        for name, value in numbers.items():
            if value is not None:
                self._file.attrs[name] = np.array([value], np.float64)
        self._spectra = self._add_spectra("SPECdata/Intensities", (len(first.samples),))
        self._times = self._add_growing("SPECdata/Times", (4,), "<f8")
        if first.axis is not None:
            self._calibration = self._add_growing("CALdata/Spectrum", (2,), "<f8")
            self._file["CALdata/Mapping"] = [(mz, first.axis.index(mz)) for mz in CALIBRANTS_MZ]
        self._describe_channels()
        self._describe_chemistry()

    def _describe_channels(self) -> None:
        self._channels: list[tuple[Any, list[str]]] = []
        for group, names, rows in channel_groups(self._first):
            info = latin1(text for row in rows for text in row).reshape(len(rows), -1)
            self._file[f"AddTraces/{group}/Info"] = info
            self._channels.append((self._add_growing(f"AddTraces/{group}/Data", (len(names),), "<f8"), names))

    def _describe_chemistry(self) -> None:
        setup = self._first.setup
        columns = peak_table.columns(setup.peaks)
        self._windows = columns[1:3]
        if setup.peaks:
            texts = [str(number) for number in range(len(setup.peaks))]
            texts += map(peak_table.label, setup.peaks)
            texts += map(repr, columns[:3].ravel().tolist())
            self._file["TRACEdata/TraceInfo"] = latin1(texts).reshape(5, -1)
            self._traces = self._add_growing("TRACEdata/TraceRaw", (len(setup.peaks),), "<f4")
        reagents = tuple((reagent.mz, reagent.factor) for reagent in setup.reagents)
        for group, pairs in (("PTR-Transmission", setup.transmission), ("PTR-PrimaryIons", reagents)):
            if pairs:
                self._file[f"{group}/Descriptions"] = latin1(["Active"])
                self._file[f"{group}/Masses_Factors"] = padded(pairs, 10).T[np.newaxis]

    def _holds_axis(self, spectrum: Spectrum) -> bool:
        return (spectrum.axis is None) == (self._first.axis is None)

    def _write_data(self, spectrum: Spectrum) -> None:
        for data, names in self._channels:
            self._add_row(data, [spectrum.channels.get(name, 0.0) for name in names])
        axis = spectrum.axis and as_square_root(spectrum.axis)
        if axis is not None:
            self._add_row(self._calibration, (axis.a, axis.b))
        if spectrum.setup.peaks:
            self._add_row(self._traces, 0.0 if axis is None else traces_cps(spectrum, axis, self._windows))
        self._spectra.resize(self.count + 1, axis=0)
        in_cps = compress(spectrum.samples, spectrum.ions_per_unit / spectrum.duration_s)
        self._spectra.id.write_direct_chunk((self.count, 0), in_cps)

    def _write_time(self, spectrum: Spectrum) -> None:
        since_1904_s = (spectrum.time_ns + SECONDS_1904_TO_1970 * 10**9) / 10**9
        elapsed_s = (spectrum.time_ns - self._first.time_ns) / 1e9
        self._add_row(self._times, (self.count + 1, self.count + 1, since_1904_s, elapsed_s))

    def _write_end(self) -> None:
        """This layout has no mark for the end of an acquisition."""

    def _add_row(self, dataset: Any, row: object) -> None:
        dataset.resize(self.count + 1, axis=0)
        dataset[self.count] = row


def channel_groups(spectrum: Spectrum) -> Iterator[tuple[str, list[str], list[tuple[str, ...]]]]:
    """Yield each group with its channels, and with its rows of names and, if it has them, units."""
    reactor = [name for _, name in spectrum.setup.reactor_channels if name in spectrum.channels]
    if len(reactor) == 4 and all(map(_NAME_AND_UNIT.fullmatch, reactor)):
        reactor += _SETTING_CHANNELS
    others = [name for name in spectrum.channels if name not in reactor]
    groups = {
        "PTR-Reaction": reactor,
        "PTR-Instrument": [name for name in others if _NAME_AND_UNIT.fullmatch(name)],
        "Other": [name for name in others if not _NAME_AND_UNIT.fullmatch(name)],
    }
    for group, names in groups.items():
        if names:
            parts = [match.groups() for match in map(_NAME_AND_UNIT.fullmatch, names) if match]
            # With a row of units, a name would gain brackets, or lose the space before them.
            yield group, names, list(zip(*parts, strict=True)) if len(parts) == len(names) else [tuple(names)]


def as_square_root(axis: MassAxis) -> MassAxis:
    """Return the axis that a two-point calibration would give for `axis`."""
    if axis.exponent == 0.5:
        return axis
    light, heavy = CALIBRANTS_MZ
    a = (axis.index(heavy) - axis.index(light)) / (heavy**0.5 - light**0.5)
    return MassAxis(a, axis.index(light) - a * light**0.5)


def traces_cps(spectrum: Spectrum, axis: MassAxis, windows: Floats) -> Floats:
    """Return window sums in cps. For a TDC, each is corrected as one peak shorter than the dead time."""
    total = np.concatenate([[0.0], np.cumsum(np.nan_to_num(spectrum.samples), dtype=np.float64)])
    low, high = np.interp(axis.index(windows) + 0.5, np.arange(len(total)), total)
    ions: Floats = (high - low) * spectrum.ions_per_unit
    setup, extractions = spectrum.setup, spectrum.extractions
    if setup.detector == "tdc" and not setup.dead_time_corrected and extractions:
        ions = -extractions * np.log1p(-np.minimum(ions, extractions - 0.5) / extractions)
    return ions / spectrum.duration_s
