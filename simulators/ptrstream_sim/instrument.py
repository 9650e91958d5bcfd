"""A synthetic PTR-TOF that knows the truth about each of its spectra."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.model import NO_FLAGS, Basis, Floats, MassAxis, Peak, Setup, Signals, Singles, Spectrum
from ptrstream_sim.chemistry import Chemistry, e_n_td
from ptrstream_sim.detector import add_baseline, record
from ptrstream_sim.detector_faults import add_echo, distort
from ptrstream_sim.inlet import VALVE_CHANNEL, Inlet
from ptrstream_sim.peak_shape import PeakPainter
from ptrstream_sim.scenario import Axis, Scenario

__all__ = ["VALVE_CHANNEL", "Instrument", "Truth"]

_REACTOR_CHANNELS = {
    "voltage_v": "Udrift[V]",
    "pressure_mbar": "p-Drift[mbar]",
    "temperature_c": "T-Drift[°C]",
    "e_n_td": "E/N[Td]",
}
_WINDOW_FWHM = 2.0


@dataclass(frozen=True, slots=True)
class Truth:
    """What a perfect analysis of one spectrum would find."""

    time_ns: int
    mode: str
    axis: MassAxis
    """The power law. `Instrument.wiggle_ppm` comes on top of it."""
    cps: dict[str, float]
    """The rate of each ion's listed isotopologue, before dead time. It includes the source's ions."""
    ppb: dict[str, float]
    """The mixing ratios in the drift tube, with background, of the ions that are given in ppb."""
    inlet_ppb: dict[str, float]
    """The same without the background."""


class Instrument:
    """Makes the spectra of a scenario. During a spectrum, the conditions stay as at its time stamp."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.chemistry = Chemistry(scenario)
        line_mz = self.chemistry.line_mz
        self._painter = PeakPainter(scenario.shape, line_mz, self.wiggle_ppm(line_mz))
        self._inlet = Inlet(scenario)
        self._start_ns = (
            (scenario.start - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 1000
        )
        axis = scenario.axis
        self._stored_axis = _shifted(axis, axis.stored_error_ppm) if axis.stored else None
        setup = self.setup = self._describe()
        listed = tuple(Peak(ion.name, ion.exact_mz, ion.ion, ion.k) for ion in scenario.ions if ion.listed)
        listed += tuple(Peak(ion, parse_ion(ion).mz, ion, 2.0) for ion in self.chemistry.carbon_13_lines)
        self._basis = Basis(listed, self.chemistry.reagents, setup.transmission, setup.reactor_channels)

    def run(self) -> Iterator[tuple[Spectrum, Truth]]:
        """Yield the scenario's spectra, each with its truth. `measure` also gives those beyond its end."""
        return map(self.measure, range(self.scenario.spectra))

    def measure(self, seq: int) -> tuple[Spectrum, Truth]:
        """Return spectrum `seq` and its truth. Its noise depends only on the seed and on `seq`."""
        scenario, detector, baseline = self.scenario, self.scenario.detector, self.scenario.baseline
        time_s = seq * scenario.duration_s
        line_cps, truth = self.truth(seq)

        expected = np.zeros(detector.samples)
        self._painter.paint(expected, line_cps, scenario.duration_s, truth.axis, time_s)
        level = baseline.cps * scenario.duration_s / detector.samples
        add_baseline(
            expected, level, baseline.behind_peaks, baseline.decay_us * 1e3 / detector.sample_interval_ns
        )
        rng = np.random.default_rng([scenario.seed, seq])
        if detector.kind == "tdc":
            # To a TDC, an echo is a further pulse to count. An ADC's echo is a copy of the recorded signal.
            add_echo(expected, detector)
        samples = record(expected, detector, scenario.extractions, rng)
        return self.spectrum(seq, distort(samples, detector, scenario.duration_s, rng)), truth

    def spectrum(self, seq: int, samples: Singles) -> Spectrum:
        """Return spectrum `seq` with these `samples`, such as those kept from an earlier `measure`."""
        scenario = self.scenario
        return Spectrum(
            run=scenario.name,
            seq=seq,
            time_ns=self._time_ns(seq),
            duration_s=scenario.duration_s,
            samples=samples,
            ions_per_unit=scenario.detector.ions_per_unit,
            extractions=scenario.extractions,
            axis=self._stored_axis,
            channels=self._channels(seq),
            setup=self.setup,
        )

    def wiggle_ppm(self, mz: Floats) -> Floats:
        """Return how much heavier than they are the ions at `mz` look on `Truth.axis`."""
        axis = self.scenario.axis
        cycles = axis.wiggle_cycles * _shifted(axis, 0.0).index(mz) / self.scenario.detector.samples
        return axis.wiggle_ppm * np.sin(2 * np.pi * (cycles + axis.wiggle_phase))

    def signals(self, seq: int) -> tuple[Signals, Truth]:
        """Return the count rates of spectrum `seq` without making it. Their only error is Poisson noise."""
        scenario, chemistry, basis = self.scenario, self.chemistry, self._basis
        _, truth = self.truth(seq)
        names = [*(peak.name for peak in basis.peaks), *chemistry.reagent_lines]
        counts = np.array([truth.cps[name] for name in names]) * scenario.duration_s
        if scenario.detector.noise:
            counts = np.random.default_rng([scenario.seed, seq]).poisson(counts).astype(np.float64)
        cps = (counts / scenario.duration_s).astype(np.float32)
        cps_err = (np.sqrt(np.maximum(counts, 1.0)) / scenario.duration_s).astype(np.float32)
        size = len(basis.peaks)
        signals = Signals(
            run=scenario.name,
            seq=seq,
            time_ns=truth.time_ns,
            duration_s=scenario.duration_s,
            flags=NO_FLAGS,
            axis=truth.axis,
            residual_ppm=0.0,
            basis=basis,
            cps=cps[:size],
            cps_err=cps_err[:size],
            ion_flags=np.zeros(size, np.uint32),
            reagent_cps=cps[size:],
            reagent_cps_err=cps_err[size:],
            instrument=dict(zip(("h3o_cps", "cluster_cps"), cps[size:].tolist(), strict=False)),
            channels=self._channels(seq),
        )
        return signals, truth

    def truth(self, seq: int) -> tuple[Floats, Truth]:
        """Return the cps of every line of `chemistry` in spectrum `seq`, and the spectrum's truth."""
        scenario, chemistry, inlet = self.scenario, self.chemistry, self._inlet
        time_s, amounts, reactor = seq * scenario.duration_s, inlet.amounts(seq), scenario.reactor
        ppb = np.where(inlet.in_ppb, amounts + inlet.background_ppb(seq), 0.0)
        efficiency = reactor.efficiency * min(
            max(1 + reactor.efficiency_change_per_min * time_s / 60, 0.0), 10.0
        )
        given_cps = np.where(inlet.in_ppb, 0.0, amounts)
        cps = chemistry.rates(ppb, given_cps, self._source_level(time_s), inlet.humidity(seq), efficiency)
        line_cps = chemistry.line_rates(cps)
        true_cps = dict(zip(chemistry.names, cps.tolist(), strict=True))
        for name, line in (chemistry.reagent_lines | chemistry.carbon_13_lines).items():
            true_cps[name] = float(line_cps[line])
        in_tube, in_inlet = (
            dict(
                itertools.compress(zip(chemistry.names, values.tolist(), strict=False), inlet.in_ppb.tolist())
            )
            for values in (ppb, amounts)
        )
        time_ns, axis = self._time_ns(seq), _true_axis(scenario.axis, time_s)
        return line_cps, Truth(time_ns, inlet.mode(seq), axis, true_cps, in_tube, in_inlet)

    def _time_ns(self, seq: int) -> int:
        return self._start_ns + round(seq * self.scenario.duration_s * 1e9)

    def _source_level(self, time_s: float) -> float:
        source = self.scenario.source
        if any(period.phase(time_s) is not None for period in source.off):
            return 0.0
        return min(max(1 + source.change_per_min * time_s / 60, 0.0), 10.0)

    def _channels(self, seq: int) -> dict[str, float]:
        channels: dict[str, float] = {}
        if self.scenario.stored.reactor:
            reactor = self.scenario.reactor
            values = (reactor.voltage_v, reactor.pressure_mbar, reactor.temperature_c, e_n_td(reactor))
            channels.update(zip(_REACTOR_CHANNELS.values(), values, strict=True))
        return channels | self._inlet.channels(seq)

    def _describe(self) -> Setup:
        scenario, detector, stored = self.scenario, self.scenario.detector, self.scenario.stored
        rows = [(ion.name, ion.exact_mz, ion.ion, ion.k) for ion in scenario.ions if ion.listed]
        isotopologues = (*self.chemistry.reagent_lines, *self.chemistry.carbon_13_lines)
        rows += [(name, parse_ion(name).mz, name, 2.0) for name in isotopologues]
        peaks = []
        for name, mz, formula, k in sorted(rows, key=lambda row: row[1]):
            reach = _WINDOW_FWHM * mz / float(self._painter.resolution(np.array([mz]))[0])
            peaks.append(Peak(name, mz, formula, k, mz - reach, mz + reach))
        return Setup(
            detector=detector.kind if stored.detector else None,
            sample_interval_s=detector.sample_interval_ns / 1e9,
            dead_time_s=detector.dead_time_ns / 1e9 if stored.detector and detector.kind == "tdc" else None,
            peaks=tuple(peaks) if stored.peaks else (),
            transmission=(stored.transmission_points or scenario.transmission) if stored.transmission else (),
            reagents=self.chemistry.reagents if stored.reagents else (),
            reactor_channels=tuple(_REACTOR_CHANNELS.items()) if stored.reactor else (),
        )


def _shifted(axis: Axis, ppm: float, samples: float = 0.0) -> MassAxis:
    """Return the axis on which each ion arrives where an ion that is `ppm` heavier would have."""
    return MassAxis(axis.a * max(1 + ppm * 1e-6, 0.01) ** axis.exponent, axis.b + samples, axis.exponent)


def _true_axis(axis: Axis, time_s: float) -> MassAxis:
    jumps = [jump for jump in axis.jumps if time_s + 1e-9 >= jump.at_s]
    ppm = axis.drift_ppm_per_min * time_s / 60 + sum(jump.ppm for jump in jumps)
    ppm += axis.wander_ppm * math.sin(2 * math.pi * time_s / axis.wander_period_s)
    return _shifted(axis, ppm, sum(jump.samples for jump in jumps))
