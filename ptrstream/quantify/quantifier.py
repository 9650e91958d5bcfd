"""Turn the signals of one reagent ion into mixing ratios. This file holds the steps in their order."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.recorded import method_settings
from ptrstream.model import NO_FLAGS, Basis, Event, Flag, Floats, Method, Result, Signals, Singles
from ptrstream.quantify.calibration.calibrator import GasCalibrator
from ptrstream.quantify.calibration.collector import CollectedPeriod, PeriodCollector
from ptrstream.quantify.calibration.records import (
    CALIBRATION_EVENT,
    ZERO_EVENT,
    CalibrationHistory,
    read_calibration,
    read_zero,
)
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.humidity import HumidityReader
from ptrstream.quantify.modes import ModeTracker
from ptrstream.quantify.normalise import NormalisationFactors, Normaliser
from ptrstream.quantify.purity import SourcePurity
from ptrstream.quantify.reactor import Reactor
from ptrstream.quantify.response import Response
from ptrstream.quantify.zeros.background import zeros_needed

# Rate constants are estimated again when E/N has changed by this share.
_FIELD_CHANGE = 0.05


class GrossSignals(NamedTuple):
    """The signals of one spectrum before background subtraction, with all that converts them to ppb."""

    cps: Floats
    cps_err: Floats
    """The count rates and their errors, shape (columns,)."""
    normalisation: NormalisationFactors
    normalisation_key: str
    columns: ResultColumns
    response: Response
    humidity: float
    has_ppb: bool = True

    def to_ppb(self) -> tuple[Floats, Floats]:
        """Return a and b in ``ppb = a * ncps - b``, shape (columns,). They are NaN where there is no ppb."""
        ppb_per_ncps = 1.0 / self.response.sensitivities.at(self.normalisation.kinetics, self.humidity)
        if not self.has_ppb:
            ppb_per_ncps = np.full(ppb_per_ncps.size, np.nan)
        return ppb_per_ncps, self.response.background.at(self.humidity) * ppb_per_ncps


class Quantified(NamedTuple):
    """What the quantify stage hands to the detect stage."""

    result: Result
    gross: GrossSignals


class NormalisedSpectrum(NamedTuple):
    """All that is known of one spectrum without any zero or calibration."""

    mode: str
    flags: Flag
    normalisation: NormalisationFactors
    humidity: float
    instrument: dict[str, float]
    events: tuple[Event, ...]


class QuantifierParts(NamedTuple):
    """The parts of a quantifier that are built anew when the peak list or an estimated k changes."""

    method: Method
    columns: ResultColumns
    normaliser: Normaliser
    normalisation_key: str
    """Names the reagent ions and the method. A zero or a calibration is valid only under its own key."""
    calibrator: GasCalibrator
    collector: PeriodCollector
    purity: SourcePurity


PeriodHandler = Callable[[CollectedPeriod, QuantifierParts], tuple[Event, ...]]
"""A function that takes a zero or a calibration that has ended, and returns the events to report."""


def _apply_at_once(collected: CollectedPeriod, parts: QuantifierParts) -> tuple[Event, ...]:
    return parts.calibrator.apply(collected)


class Quantifier:
    """Turns the signals of one reagent ion into results, one spectrum after the other.

    With `like_vendor` it follows the vendor's plain recipe, without zeros and calibrations.
    """

    def __init__(self, config: Config, like_vendor: bool, notices: Notices | None = None) -> None:
        self._config = config
        self._like_vendor = like_vendor
        self._notices = notices or Notices()
        self._modes = ModeTracker(config)
        self._humidity = HumidityReader()
        self._histories: dict[str, CalibrationHistory] = {}
        """By normalisation key."""
        self._basis: Basis | None = None
        self._channel_names: tuple[str, ...] | None = None
        self._parts: QuantifierParts | None = None
        self._last_normaliser: Normaliser | None = None
        self._field: tuple[float, float] | None = None
        """The E/N in Td and the temperature in degrees C for which rate constants are estimated."""
        self._has_pressure = False

    @property
    def parts(self) -> QuantifierParts:
        """The parts that were used for the last spectrum."""
        assert self._parts
        return self._parts

    def restore(self, events: Iterable[Event]) -> None:
        """Before the first spectrum, take up the zeros and calibrations among `events`, oldest first."""
        for event in events:
            if event.type in (ZERO_EVENT, CALIBRATION_EVENT):
                history = self._histories.setdefault(event.data["normalisation"], CalibrationHistory())
                if event.type == ZERO_EVENT:
                    history.add_zero(read_zero(event.data), zeros_needed(self._config))
                else:
                    history.add_calibration(read_calibration(event.data))

    def inherit(self, old: Quantifier) -> None:
        """Take over the zeros, calibrations, averages and mode of a quantifier with other settings."""
        self._histories, self._notices = old._histories, old._notices
        self._last_normaliser, self._humidity = old._last_normaliser, old._humidity
        self.take_over_mode(old)

    def take_over_mode(self, other: Quantifier) -> None:
        """Carry on with the mode of `other`. The valves move and settle whichever reagent ion is on."""
        self._modes.inherit(other._modes)

    def finish(self, handle_period: PeriodHandler = _apply_at_once) -> tuple[Event, ...]:
        """End a zero or a calibration that is still under way, and return its events."""
        if self._parts and (collected := self._parts.collector.finish()):
            return handle_period(collected, self._parts)
        return ()

    def normalise(
        self, signals: Signals, handle_period: PeriodHandler = _apply_at_once
    ) -> NormalisedSpectrum:
        """Do the first half of `process`: find the mode, normalise, and collect zeros and calibrations.

        Reprocessing calls this in place of `process`, with a `handle_period` that keeps them for later.
        """
        events = signals.events
        names = tuple(signals.channels)
        changed = names != self._channel_names or signals.basis is not self._basis
        if changed:
            self._reactor = Reactor(self._config, signals.basis.reactor_channels, names, self._notices)
        conditions, reactor = self._reactor.read(signals.channels)
        gained_pressure = self._reactor.has_pressure and not self._has_pressure
        if signals.basis is not self._basis or gained_pressure or self._field_has_changed(reactor):
            events += self.finish(handle_period)
            self._build_parts(signals.basis, reactor)
            changed = True
        if changed:
            self._find_channels(names)
        parts = self.parts

        mode, flags = self._modes.update(signals)
        normalisation = parts.normaliser.normalise(signals, conditions, reactor, self._has_pressure)
        instrument = {**signals.instrument, **reactor, **normalisation.state}
        if "reagent_cps" in instrument and parts.columns.hydronium:
            instrument |= parts.purity.ratios(signals.instrument)
            if parts.columns.has_cluster and parts.normaliser.method == "reagent" and not self._like_vendor:
                # A table of count rates has no source ions but its reagent columns.
                instrument.setdefault("cluster_ratio", normalisation.clusters)
        humidity = self._humidity.read(signals, instrument.get("cluster_ratio"))
        if signals.flags or normalisation.flags:
            flags |= signals.flags | normalisation.flags
        if not self._like_vendor:
            collected, flags = parts.collector.add(signals, self._modes, flags, normalisation, humidity)
            if collected:
                events += handle_period(collected, parts)
        if math.isnan(normalisation.kinetics * normalisation.scale):
            flags |= self._explain_missing_ppb(signals, normalisation, conditions is not None)
        return NormalisedSpectrum(mode, flags, normalisation, humidity, instrument, events)

    def process(self, signals: Signals) -> Quantified:
        """Quantify the next spectrum."""
        mode, flags, normalisation, humidity, instrument, events = self.normalise(signals)
        parts = self.parts
        response, columns = parts.calibrator.response, parts.columns
        rates = response.rates(signals)
        gross = GrossSignals(*rates, normalisation, parts.normalisation_key, columns, response, humidity)
        ppb, ppb_err = response.convert(*rates, normalisation, humidity)
        quality = response.quality(normalisation.kinetics, humidity)
        for key, time_ns in (("zero_age_s", quality.zero_ns), ("calibration_age_s", quality.calibration_ns)):
            if time_ns is not None:
                instrument[key] = max((signals.time_ns - time_ns) * 1e-9, 0.0)
        cps, cps_err = signals.cps, signals.cps_err
        if columns.terms:
            cps = _append_compounds(cps, columns.combine(cps, columns.term_factor))
            cps_err = _append_compounds(cps_err, columns.combine_errors(cps_err, columns.term_factor))
        result = Result(
            run=signals.run,
            seq=signals.seq,
            time_ns=signals.time_ns,
            duration_s=signals.duration_s,
            mode=mode,
            flags=flags,
            axis=signals.axis,
            residual_ppm=signals.residual_ppm,
            method=parts.method,
            cps=cps,
            cps_err=cps_err,
            ppb=ppb,
            ppb_err=ppb_err,
            ion_flags=columns.combine_flags(signals.ion_flags) | response.ion_flags(normalisation.kinetics),
            reagent_cps=signals.reagent_cps,
            reagent_cps_err=signals.reagent_cps_err,
            instrument=instrument,
            channels=signals.channels,
            events=events + self._notices.take(signals.time_ns),
            quality=quality,
        )
        return Quantified(result, gross)

    def _field_has_changed(self, reactor: Mapping[str, float]) -> bool:
        """Return whether the rate constants must be estimated again, because they depend on E/N."""
        if not (self.parts.columns.needs_field and "e_n_td" in reactor and "temperature_c" in reactor):
            return False
        return self._field is None or abs(reactor["e_n_td"] / self._field[0] - 1.0) > _FIELD_CHANGE

    def _build_parts(self, basis: Basis, reactor: Mapping[str, float]) -> None:
        config, notices = self._config, self._notices
        self._has_pressure = self._reactor.has_pressure or (self._has_pressure and basis is self._basis)
        if "e_n_td" in reactor and "temperature_c" in reactor:
            self._field = (reactor["e_n_td"], reactor["temperature_c"])
        columns = ResultColumns(config, basis, self._field, self._like_vendor, notices)
        if columns.needs_field and self._field is None:
            notices.add(["to estimate k, set reactor.e_n_td and reactor.temperature_c"])
        normaliser = Normaliser(config, basis, columns, self._like_vendor, notices)
        if self._last_normaliser:
            normaliser.keep_averages(self._last_normaliser)
        # The key is stored with each zero and calibration, so its form must not change.
        reagents = "+".join(f"{reagent.mz:.0f}x{reagent.factor:g}" for reagent in basis.reagents)
        pressure = "no-pressure" if normaliser.method == "reagent" and not self._has_pressure else ""
        key = " ".join(filter(None, (normaliser.method, config.normalisation.ion, reagents, pressure)))
        history = self._histories.setdefault(key, CalibrationHistory())
        calibrator = GasCalibrator(
            config, columns, normaliser, history, key, notices, flag_missing=not self._like_vendor
        )
        settings: dict[str, Any] = method_settings(config) | {
            "version": metadata.version("ptrstream"),
            "like_vendor": self._like_vendor,
        }
        settings["transmission"]["points"] = columns.points
        self._parts = QuantifierParts(
            method=Method(columns.ions, basis.reagents, json.dumps(settings, sort_keys=True), basis),
            columns=columns,
            normaliser=normaliser,
            normalisation_key=key,
            calibrator=calibrator,
            collector=PeriodCollector(config, columns, calibrator.standard),
            purity=SourcePurity(columns.points),
        )
        self._basis, self._last_normaliser = basis, normaliser

    def _find_channels(self, names: tuple[str, ...]) -> None:
        self._modes.find_channels(self.parts.columns, names, self._notices)
        self.parts.collector.find_channels(names, self._notices)
        self._humidity.find_channel(self._config, names, self._notices)
        self._channel_names = names

    def _explain_missing_ppb(
        self, signals: Signals, normalisation: NormalisationFactors, has_conditions: bool
    ) -> Flag:
        """Add a notice on why kinetics gives no ppb, and return any flag for it."""
        if self.parts.normaliser.method != "reagent":
            if not self._config.standard.ppb:
                self._notices.add(["with this normalisation, ppb needs a calibration or a given sensitivity"])
            return NO_FLAGS
        if not signals.basis.counted:
            self._notices.add(
                ["intensities are not counts: ppb needs reagent.ions and a given or measured sensitivity"]
            )
        elif not has_conditions:
            self._notices.add(self._reactor.missing)
            return Flag.NO_REACTOR
        if Flag.NO_REAGENT in normalisation.flags and Flag.NO_AXIS not in signals.flags:
            masses = " and ".join(f"{reagent.mz:.3f}" for reagent in signals.basis.reagents)
            where = f"at m/z {masses}" if masses else "known for these data"
            self._notices.add(
                [f"no ppb while there is no reagent signal {where}; reagent.ions can name other ions"]
            )
        return NO_FLAGS


def _append_compounds(listed: Singles, columns: Floats) -> Singles:
    """Append the compounds' values. A listed ion keeps its own cps, whatever compound it is reported as."""
    return np.concatenate([listed, columns[listed.size :]]).astype(np.float32)
