"""Turn the signals of one reagent ion into mixing ratios."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.recorded import engine_settings
from ptrstream.model import Basis, Event, Flag, Floats, Method, Result, Signals, Singles
from ptrstream.quantify.calibration.calibrator import Calibrator
from ptrstream.quantify.calibration.collector import Gathered, Gatherer
from ptrstream.quantify.calibration.records import (
    CALIBRATION_EVENT,
    ZERO_EVENT,
    Records,
    read_calibration,
    read_zero,
)
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.humidity import Humidity
from ptrstream.quantify.modes import Modes
from ptrstream.quantify.normalise import NormalisationFactors, Normaliser
from ptrstream.quantify.purity import Purity
from ptrstream.quantify.reactor import Reactor
from ptrstream.quantify.response import Response
from ptrstream.quantify.zeros.background import zeros_needed

_FIELD_CHANGE = 0.05


class GrossSignals(NamedTuple):
    """The columns' rates in one spectrum, before any zero or sensitivity, and the way from there to ppb."""

    cps: Floats
    cps_err: Floats
    normal: NormalisationFactors
    normalisation: str
    columns: Columns
    response: Response
    humidity: float
    has_ppb: bool = True

    def to_ppb(self) -> tuple[Floats, Floats]:
        """``ppb = ncps * first - second``. NaN where there is no ppb."""
        per_ncps = 1.0 / self.response.sensitivities.at(self.normal.kinetics, self.humidity)
        if not self.has_ppb:
            per_ncps = np.full(per_ncps.size, np.nan)
        return per_ncps, self.response.background.at(self.humidity) * per_ncps


class Quantified(NamedTuple):
    """What the quantify stage hands to the detect stage."""

    result: Result
    gross: GrossSignals


class Observed(NamedTuple):
    """All of one spectrum that no zero or calibration bears on."""

    mode: str
    flags: Flag
    normal: NormalisationFactors
    humidity: float
    instrument: dict[str, float]
    events: tuple[Event, ...]


class Quantifier:
    def __init__(self, config: Config, like_vendor: bool) -> None:
        self._config = config
        self._like_vendor = like_vendor
        self._notices = Notices()
        self._modes = Modes(config)
        self._records: dict[str, Records] = {}
        self._basis: Basis | None = None
        self._channel_names: tuple[str, ...] | None = None
        self._calibrator: Calibrator | None = None
        self._normaliser: Normaliser | None = None
        self._field: tuple[float, float] | None = None
        self._humidity = Humidity()
        self._has_pressure = False

    def restore(self, events: Iterable[Event]) -> None:
        """Before the first spectrum, take up the zeros and calibrations among `events`, oldest first."""
        for event in events:
            if event.type in (ZERO_EVENT, CALIBRATION_EVENT):
                records = self._records.setdefault(event.data["normalisation"], Records())
                if event.type == ZERO_EVENT:
                    records.add_zero(read_zero(event.data), zeros_needed(self._config))
                else:
                    records.add_calibration(read_calibration(event.data))

    def inherit(self, old: Quantifier) -> None:
        """Keep the zeros, calibrations and mode of a stage with other settings."""
        self._records, self._notices, self._normaliser = old._records, old._notices, old._normaliser
        self._humidity = old._humidity
        self._modes.inherit(old._modes)

    def finish(self) -> tuple[Event, ...]:
        """At the end of the data: the events of a zero or calibration that was still under way."""
        return self._take(self._gatherer.finish()) if self._calibrator else ()

    def observe(self, signals: Signals) -> Observed:
        """The first half of `process`, in place of which it may be called."""
        events = signals.events
        names = tuple(signals.channels)
        rebind = names != self._channel_names or signals.basis is not self._basis
        if rebind:
            self._reactor = Reactor(self._config, signals.basis.reactor_channels, names, self._notices)
        conditions, reactor = self._reactor.read(signals.channels)
        gained_pressure = self._reactor.has_pressure and not self._has_pressure
        if signals.basis is not self._basis or gained_pressure or self._field_moved(reactor):
            events += self._prepare(signals.basis, reactor)
            rebind = True
        normaliser, columns = self._normaliser, self._columns
        assert normaliser
        if rebind:
            self._bind(names)

        mode, flags = self._modes.tell(signals)
        normal = normaliser.normalise(signals, conditions, reactor, self._has_pressure)
        instrument = {**signals.instrument, **reactor, **normal.state}
        if "reagent_cps" in instrument and columns.hydronium:
            instrument |= self._purity.ratios(signals.instrument)
            if columns.has_cluster and normaliser.method == "reagent" and not self._like_vendor:
                # A table of count rates has no source ions but its reagent columns.
                instrument.setdefault("cluster_ratio", normal.clusters)
        humidity = self._humidity.read(signals, instrument.get("cluster_ratio"))
        if signals.flags or normal.flags:
            flags |= signals.flags | normal.flags
        if not self._like_vendor:
            ended, flags = self._gatherer.observe(signals, self._modes, flags, normal, humidity)
            if ended:
                events += self._take(ended)
        if math.isnan(normal.kinetics * normal.scale):
            flags |= self._explain(signals, normal, conditions is not None)
        return Observed(mode, flags, normal, humidity, instrument, events)

    def process(self, signals: Signals) -> Quantified:
        mode, flags, normal, humidity, instrument, events = self.observe(signals)
        assert self._calibrator
        response, columns = self._calibrator.response, self._columns
        rates = response.rates(signals)
        gross = GrossSignals(*rates, normal, self._normalisation, columns, response, humidity)
        ppb, ppb_err = response.convert(*rates, normal, humidity)
        quality = response.quality(normal.kinetics, humidity)
        for key, time_ns in (("zero_age_s", quality.zero_ns), ("calibration_age_s", quality.calibration_ns)):
            if time_ns is not None:
                instrument[key] = max((signals.time_ns - time_ns) * 1e-9, 0.0)
        cps, cps_err = signals.cps, signals.cps_err
        if columns.terms:
            cps = _listed_first(cps, columns.combine(cps, columns.term_factor))
            cps_err = _listed_first(cps_err, columns.combine_errors(cps_err, columns.term_factor))
        result = Result(
            run=signals.run,
            seq=signals.seq,
            time_ns=signals.time_ns,
            duration_s=signals.duration_s,
            mode=mode,
            flags=flags,
            axis=signals.axis,
            residual_ppm=signals.residual_ppm,
            method=self._method,
            cps=cps,
            cps_err=cps_err,
            ppb=ppb,
            ppb_err=ppb_err,
            ion_flags=columns.combine_flags(signals.ion_flags) | response.ion_flags(normal.kinetics),
            reagent_cps=signals.reagent_cps,
            reagent_cps_err=signals.reagent_cps_err,
            instrument=instrument,
            channels=signals.channels,
            events=events + self._notices.take(signals.time_ns),
            quality=quality,
        )
        return Quantified(result, gross)

    def _take(self, gathered: Gathered | None) -> tuple[Event, ...]:
        return self._calibrator.take(gathered) if self._calibrator else ()

    def _field_moved(self, reactor: Mapping[str, float]) -> bool:
        """Estimated rate constants depend on E/N."""
        if not (self._columns.needs_field and "e_n_td" in reactor and "temperature_c" in reactor):
            return False
        return self._field is None or abs(reactor["e_n_td"] / self._field[0] - 1.0) > _FIELD_CHANGE

    def _prepare(self, basis: Basis, reactor: Mapping[str, float]) -> tuple[Event, ...]:
        config, notices = self._config, self._notices
        events = self.finish()
        self._has_pressure = self._reactor.has_pressure or (self._has_pressure and basis is self._basis)
        if "e_n_td" in reactor and "temperature_c" in reactor:
            self._field = (reactor["e_n_td"], reactor["temperature_c"])
        columns = self._columns = Columns(config, basis, self._field, self._like_vendor, notices)
        if columns.needs_field and self._field is None:
            notices.add(["to estimate k, set reactor.e_n_td and reactor.temperature_c"])
        normaliser = Normaliser(config, basis, columns, self._like_vendor, notices)
        if self._normaliser:
            normaliser.keep_averages(self._normaliser)
        # Zeros and sensitivities hold only for the reagent ions and normalisation that made them.
        reagents = "+".join(f"{reagent.mz:.0f}x{reagent.factor:g}" for reagent in basis.reagents)
        pressure = "no-pressure" if normaliser.method == "reagent" and not self._has_pressure else ""
        key = " ".join(filter(None, (normaliser.method, config.normalisation.ion, reagents, pressure)))
        self._normalisation: str = key
        records = self._records.setdefault(key, Records())
        self._calibrator = Calibrator(
            config, columns, normaliser, records, key, notices, active=not self._like_vendor
        )
        self._gatherer: Gatherer = Gatherer(config, columns, self._calibrator.standard)
        self._purity = Purity(columns.points)
        settings: dict[str, Any] = engine_settings(config) | {
            "version": metadata.version("ptrstream"),
            "like_vendor": self._like_vendor,
        }
        settings["transmission"]["points"] = columns.points
        self._method = Method(columns.ions, basis.reagents, json.dumps(settings, sort_keys=True), basis)
        self._basis, self._normaliser = basis, normaliser
        return events

    def _bind(self, names: tuple[str, ...]) -> None:
        self._modes.bind(self._columns, names, self._notices)
        self._gatherer.bind(names, self._notices)
        self._humidity.bind(self._config, names, self._notices)
        self._channel_names = names

    def _explain(self, signals: Signals, normal: NormalisationFactors, has_conditions: bool) -> Flag:
        """Say why kinetics gives no ppb."""
        assert self._normaliser
        if self._normaliser.method != "reagent":
            if not self._config.standard.ppb:
                self._notices.add(["with this normalisation, ppb needs a calibration or a given sensitivity"])
            return Flag(0)
        if not signals.basis.counted:
            self._notices.add(
                ["intensities are not counts: ppb needs reagent.ions and a given or measured sensitivity"]
            )
        elif not has_conditions:
            self._notices.add(self._reactor.missing)
            return Flag.NO_REACTOR
        if Flag.NO_REAGENT in normal.flags and Flag.NO_AXIS not in signals.flags:
            masses = " and ".join(f"{reagent.mz:.3f}" for reagent in signals.basis.reagents)
            where = f"at m/z {masses}" if masses else "known for these data"
            self._notices.add(
                [f"no ppb while there is no reagent signal {where}; reagent.ions can name other ions"]
            )
        return Flag(0)


def _listed_first(listed: Singles, columns: Floats) -> Singles:
    """A listed ion's cps is always its own, whatever compound it is reported as."""
    return np.concatenate([listed, columns[listed.size :]]).astype(np.float32)
