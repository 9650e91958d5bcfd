"""The TofDaq layout, with the groups that Ionicon adds to it."""

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ptrstream.model import Flag, MassAxis, Spectrum
from ptrstream_sim.writers import peak_table
from ptrstream_sim.writers.base import Writer, compress, latin1, padded

BUFS_PER_WRITE = 10
_TICKS_TO_1970 = 116_444_736_000_000_000
_USUAL_DEAD_TIME_S = 15e-9
_HARDWARE = {"tdc": b"Cronologic HPTDC8-PCI", "adc": b"SP Devices ADQ14AC-2X-USB"}
_LOG_ROW = [("timestamp", "<u8"), ("timestring", "S26"), ("logtext", "S256")]


class TofdaqWriter(Writer):
    """Writes a file in the TofDaq layout."""

    @staticmethod
    def refusal(spectrum: Spectrum) -> str | None:
        if spectrum.setup.recorded and spectrum.axis is None:
            return "a trimmed spectrum cannot be written without a mass calibration"
        return None

    @staticmethod
    def losses(spectrum: Spectrum) -> list[str]:
        setup = spectrum.setup
        if setup.dead_time_s and not setup.dead_time_corrected and setup.dead_time_s != _USUAL_DEAD_TIME_S:
            return [f"the dead time (set instrument.dead_time_ns = {setup.dead_time_s * 1e9:g})"]
        return []

    def _lay_out(self) -> None:
        first, setup = self._first, self._first.setup
        # The layout has one calibration to a write.
        self._bufs = bufs = 1 if self._axis_varies else BUFS_PER_WRITE
        ranges = setup.recorded or ((0, len(first.samples)),)
        self._kept = np.concatenate([np.arange(low, high) for low, high in ranges])
        self._spectra = self._add_spectra("FullSpectra/TofData", (bufs, 1, len(self._kept)))
        self._times = self._add_growing("TimingData/BufTimes", (bufs,), "<f8")
        self._saturated = self._add_growing("FullSpectra/SaturationWarning", (bufs,), "u1", chunks=(1, 1))
        self._by_write = [self._spectra, self._times, self._saturated]
        self._channels: list[tuple[Any, list[str]]] = []
        reactor = [name for _, name in setup.reactor_channels if name in first.channels]
        others = [name for name in first.channels if name not in reactor]
        for group, names in (("AddTraces/PTR-Reaction", reactor), ("TPS2", others)):
            if names:
                data = self._add_growing(
                    f"{group}/TwData", (bufs, len(names)), "<f8", chunks=(1, 1, len(names))
                )
                self._file[f"{group}/TwInfo"] = latin1(names)
                self._channels.append((data, names))
                self._by_write.append(data)
        self._describe_digitiser()
        self._describe_timing()
        self._describe_axis()
        self._describe_chemistry()

    def _describe_digitiser(self) -> None:
        first, setup = self._first, self._first.setup
        root, full = self._file.attrs, self._file["FullSpectra"].attrs
        counts = {"NbrWrites": 0, "NbrBufs": self._bufs, "NbrSegments": 1, "NbrBlocks": 1, "NbrMemories": 1}
        for name, count in {**counts, "NbrSamples": len(first.samples)}.items():
            root[name] = np.array([count], np.int32)
        root["IonMode"] = np.bytes_(b"positive" if setup.polarity > 0 else b"negative")
        # Only an ADC tells a reader of this layout not to correct for dead time again.
        if detector := "adc" if setup.dead_time_corrected else setup.detector:
            root["DAQ Hardware"] = np.bytes_(_HARDWARE[detector])
        self._factor = first.ions_per_unit
        if setup.sample_interval_s:
            full["SampleInterval"] = np.array([setup.sample_interval_s])
            if setup.scale_known:
                full["Single Ion Signal"] = np.array([_divisor(setup.sample_interval_s * 1e9, self._factor)])
                self._factor = 1.0

    def _describe_timing(self) -> None:
        first, timing = self._first, self._file["TimingData"].attrs
        duration_ns = round(first.duration_s * 1e9)
        timing["BlockPeriod"] = np.array([duration_ns], np.int64)
        if first.extractions:
            self._file.attrs["NbrWaveforms"] = np.array([first.extractions], np.int32)
            # A rounded period would change the duration, and so every rate.
            if duration_ns % first.extractions == 0:
                timing["TofPeriod"] = np.array([duration_ns // first.extractions], np.int64)
        if first.flags & Flag.TIME_ZONE_ASSUMED:
            self._zero_ns = first.time_ns // 10**9 * 10**9
        else:
            self._zero_ns = first.time_ns // 100 * 100
            timing["AcquisitionTimeZero"] = np.array([self._zero_ns // 100 + _TICKS_TO_1970], np.uint64)
        self._log = self._add_growing("AcquisitionLog/Log", (), _LOG_ROW)
        self._add_to_log(self._zero_ns, "Acquisition started")

    def _add_to_log(self, time_ns: int, text: str) -> None:
        moment = datetime.fromtimestamp(time_ns // 10**9, UTC)
        # A time that came without a zone leaves without one, so a reader's timezone setting still applies.
        stamp = (
            f"{moment:%d/%m/%Y %H:%M:%S}"
            if self._first.flags & Flag.TIME_ZONE_ASSUMED
            else moment.isoformat()
        )
        self._log.resize(len(self._log) + 1, axis=0)
        self._log[-1:] = np.array([(time_ns // 100 + _TICKS_TO_1970, stamp, text)], _LOG_ROW)

    def _describe_axis(self) -> None:
        axis, full = self._first.axis, self._file["FullSpectra"]
        self._calibration = None
        if axis is None:
            return
        parameters = _parameters(axis)
        full.attrs["MassCalibMode"] = np.array([0 if len(parameters) == 2 else 2], np.int32)
        for number, value in enumerate(parameters, start=1):
            full.attrs[f"MassCalibration p{number}"] = np.array([value])
        # In a trimmed copy the m/z is all that tells a sample's index, so it needs every digit.
        dtype = np.float64 if self._first.setup.recorded else np.float32
        full["MassAxis"] = axis.mz(self._kept.astype(np.float64)).astype(dtype)
        if self._axis_varies:
            self._calibration = self._add_growing("FullSpectra/MassCalibration", (len(parameters),), "<f8")
            self._by_write.append(self._calibration)

    def _describe_chemistry(self) -> None:
        setup, file = self._first.setup, self._file
        if setup.peaks:
            labels, columns = latin1(map(peak_table.label, setup.peaks)), peak_table.columns(setup.peaks)
            names = ["label", "mass", "lower integration limit", "upper integration limit"]
            table = np.zeros(len(labels), list(zip(names, [labels.dtype, "<f8", "<f8", "<f8"], strict=True)))
            for name, values in zip(names, [labels, *columns[:3]], strict=True):
                table[name] = values
            file["PeakData/PeakTable"] = table
            file["PTR-Peaktable/Data"] = np.vstack([np.arange(len(labels)), columns[[1, 0, 2, 3, 4]]])
            file["PTR-Peaktable/Info"] = labels
        if setup.transmission:
            file["PTR-Transmission/Data"] = padded(setup.transmission, 21)
            file["PTR-Transmission/Info"] = latin1(["Mass", "Transmission"])
        if setup.reagents:
            pairs = [(reagent.mz, reagent.factor) for reagent in setup.reagents]
            file["PTR-PrimaryIonSettings/Data"] = padded(pairs, 10).reshape(-1, 1)
            file["PTR-PrimaryIonSettings/Info"] = latin1(["Active"])

    def _holds_axis(self, spectrum: Spectrum) -> bool:
        axis, first = spectrum.axis, self._first.axis
        if self._axis_varies and axis is not None and first is not None:
            return len(_parameters(axis)) == len(_parameters(first))
        return axis == first

    def _write_data(self, spectrum: Spectrum) -> None:
        write, buf = divmod(self.count, self._bufs)
        if buf == 0:
            for dataset in self._by_write:
                dataset.resize(write + 1, axis=0)
        for data, names in self._channels:
            data[write, buf] = [spectrum.channels[name] for name in names]
        if self._calibration is not None and spectrum.axis is not None:
            self._calibration[write] = _parameters(spectrum.axis)
        if spectrum.flags & Flag.SATURATED:
            self._saturated[write, buf] = 1
        self._spectra.id.write_direct_chunk((write, buf, 0, 0), self._chunk(spectrum))

    def _chunk(self, spectrum: Spectrum) -> bytes:
        return compress(
            spectrum.samples[self._kept] if spectrum.setup.recorded else spectrum.samples, self._factor
        )

    def _write_time(self, spectrum: Spectrum) -> None:
        write, buf = divmod(self.count, self._bufs)
        self._times[write, buf] = (spectrum.time_ns - self._zero_ns) / 1e9
        if buf == self._bufs - 1:
            self._file.attrs.modify("NbrWrites", [write + 1])

    def _write_end(self) -> None:
        self._add_to_log(self._last_ns + round(self._first.duration_s * 1e9), "Acquisition stopped")


def _parameters(axis: MassAxis) -> tuple[float, ...]:
    return (axis.a, axis.b) if axis.exponent == 0.5 else (axis.a, axis.b, axis.exponent)


def _divisor(dividend: float, quotient: float) -> float:
    """Return the divisor that gives `quotient` exactly, or else as closely as possible."""
    near = dividend / quotient
    candidates = (near, math.nextafter(near, 0), math.nextafter(near, math.inf))
    return min(candidates, key=lambda divisor: abs(dividend / divisor - quotient))
