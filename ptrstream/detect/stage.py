"""The detect stage: it takes results, and returns them with the events of plumes added."""

import dataclasses
import math

import numpy as np

from ptrstream._support.channel_names import match_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.detect.chemistry_state import ChemistryState
from ptrstream.detect.flagged_values import FAR_OFF, lower_limits
from ptrstream.detect.inlet import BEGUN, InletDetector
from ptrstream.detect.plume import Plume, WatchedSpectrum
from ptrstream.detect.plume_events import onset_event, plume_event
from ptrstream.detect.tracers import read_tracers
from ptrstream.detect.unlisted_ions import PlumeLinks
from ptrstream.detect.watched_ions import WatchedIons
from ptrstream.model import Event, Flag, Result
from ptrstream.quantify.quantifier import GrossSignals

_POSITION_AND_WIND = ("latitude", "longitude", "wind_speed", "wind_direction")
_SUSPENDING_FLAGS = (Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_AXIS).value
# A few bad samples spoil one spectrum, which is no reason to end a plume.
_SKIPPING_FLAGS = Flag.BAD_SAMPLES.value
# A gap in the data that is longer than both of these ends the open plumes.
_GAP_S, _GAP_SPECTRA = 10.0, 3.0
# The backgrounds are forgotten after this time, and when the duration of a spectrum changes by this factor.
_FORGET_AFTER_S, _FORGET_DURATION_FACTOR = 4 * 3600.0, 2.0
_USUAL_CPS_EVERY_SPECTRA = 16
_SATURATED = Flag.SATURATED.value
# With a smaller relative error in one spectrum, dividing by the reagent signal takes out the ion source.
_PRECISE_REAGENT_ERROR = 0.02


class DetectStage:
    """Finds plumes, for each reagent ion and each inlet. Creating it reads the table of tracers."""

    def __init__(self, config: Config) -> None:
        self._settings = config.plumes.model_copy(update={"tracers": None})
        self.tracers = read_tracers(config.plumes.tracers)
        self._chemistries: dict[str, ChemistryState] = {}
        self._notices = Notices()
        self._polarity = ""
        """The name of an instrument's second polarity while its scan is processed, and else empty."""
        self._active: dict[str, tuple[str, str]] = {}
        """The chemistry and the mode being watched, by polarity. Polarities alternate without a pause."""
        self._channel_names: tuple[str, ...] | None = None
        self._channels: tuple[str | None, ...] = ()
        """The channels of the tracer, the position and the wind."""
        self._waiting_events: list[Event] = []
        self._last_ns = 0
        self._links = PlumeLinks()

    def inherit(self, old: DetectStage) -> None:
        """Take over the backgrounds of a stage with other settings. Its open plumes end."""
        self._waiting_events = list(old.finish())
        self._chemistries, self._notices, self._links = old._chemistries, old._notices, old._links

    def finish(self, unlisted: tuple[Event, ...] = ()) -> tuple[Event, ...]:
        """End the open plumes at the end of the data.

        Returns:
            The extract stage's last events, `unlisted`, linked to their plumes. Then the plumes' events.
        """
        events, self._waiting_events = self._waiting_events, []
        for polarity in list(self._active):
            self._polarity = polarity
            events += self._suspend(self._last_ns)
        return (*self._links.link(unlisted, events), *events)

    def process(self, result: Result, gross: GrossSignals) -> Result:
        """Test one spectrum, and return its result with any events of plumes added."""
        events, self._waiting_events = self._waiting_events, []
        if self._settings.enabled:
            events += self._watch(result, gross)
            events += self._notices.take(result.time_ns)
        self._last_ns = result.time_ns
        if not (events or result.events):
            return result
        return dataclasses.replace(result, events=(*self._links.link(result.events, events), *events))

    def _watch(self, result: Result, gross: GrossSignals) -> list[Event]:
        name = result.method.basis.chemistry if result.method.basis else ""
        if (polarity := name if name in POLARITIES else "") != self._polarity:
            self._polarity, self._channel_names = polarity, None
        chemistry, events = self._chemistries.get(name), []
        if chemistry is None or chemistry.watched.method is not result.method:
            watched = WatchedIons(self._settings, result.method, gross.columns, self._notices)
            if not (chemistry and chemistry.has_same_signals(watched, gross)):
                events += self._suspend(result.time_ns)
                chemistry = self._chemistries[name] = ChemistryState(watched, gross, chemistry)
            chemistry.watched, self._channel_names = watched, None
        if tuple(result.channels) != self._channel_names:
            self._find_channels(tuple(result.channels), chemistry.watched)
        flags = int(result.flags)
        not_air = flags & _SUSPENDING_FLAGS or result.mode in (ZERO, CALIBRATION)
        if not_air or chemistry.source_has_failed(result, gross):
            events += self._suspend(result.time_ns)
        elif flags & _SKIPPING_FLAGS or not chemistry.watched.triggers:
            return events
        else:
            inlet, resumed = self._select_inlet(name, result, gross, events)
            chemistry.allow_for_new_fit(result, gross)
            chemistry.gross = gross
            events += self._test(chemistry, inlet, result, resumed)
        if not flags & _SUSPENDING_FLAGS:
            chemistry.last_gas = (result.mode, gross.cps)
        return events

    def _select_inlet(
        self, name: str, result: Result, gross: GrossSignals, events: list[Event]
    ) -> tuple[InletDetector, bool]:
        """Return the detector of this spectrum's inlet, and whether it starts or resumes after a pause.

        In that case the open plumes end, and their events are appended to `events`.
        """
        chemistry = self._chemistries[name]
        inlet, duration_s = chemistry.inlets.get(result.mode), float(result.duration_s)
        since_s = (result.time_ns - inlet.last_ns) * 1e-9 if inlet and inlet.last_ns is not None else 0.0
        start_anew = (
            inlet is None
            or not -duration_s <= since_s < _FORGET_AFTER_S
            or not 1.0 / _FORGET_DURATION_FACTOR < duration_s / inlet.duration_s < _FORGET_DURATION_FACTOR
            # So far its backgrounds are in plain cps, and from now on the signals are normalised.
            or (gross.normalisation.scale > 0.0 and not inlet.reference.known)
        )
        resumed = (
            start_anew
            or self._active.get(self._polarity) != (name, result.mode)
            or since_s > max(_GAP_S, _GAP_SPECTRA * duration_s)
        )
        if resumed:
            events += self._suspend(result.time_ns)
            self._active[self._polarity] = (name, result.mode)
        if start_anew or inlet is None:
            inlet = chemistry.new_inlet(result.mode, duration_s)
        return inlet, resumed

    def _test(
        self, chemistry: ChemistryState, inlet: InletDetector, result: Result, resumed: bool
    ) -> list[Event]:
        watched, gross, reference = chemistry.watched, chemistry.gross, inlet.reference
        normalisation = gross.normalisation
        pause_s = max((result.time_ns - inlet.last_ns) * 1e-9, 0.0) if resumed and inlet.last_ns else 0.0
        if fall := reference.update(normalisation, result.duration_s, pause_s, bool(inlet.plumes)):
            # Not all of an ion's signal falls with the reagent signal.
            inlet.states["extra_variance"] += (fall * inlet.states["background"]) ** 2
        divisor, signal, error = watched.normalise(gross.cps, gross.cps_err, reference)
        if resumed:
            last_mode, last_cps = chemistry.last_gas or (result.mode, gross.cps)
            inlet.resume(pause_s, None if last_mode == result.mode else last_cps[watched.indices] / divisor)
        if not inlet.plumes and (resumed or not result.seq % _USUAL_CPS_EVERY_SPECTRA):
            chemistry.usual_cps = watched.product_cps(gross.cps)
        tracer, *position_and_wind = [result.channels[name] if name else math.nan for name in self._channels]
        size, ion_flags = watched.indices.size, result.ion_flags.take(watched.indices)
        far_off = int(np.bitwise_or.reduce(ion_flags)) & FAR_OFF
        spectrum = WatchedSpectrum(
            result.time_ns,
            float(result.duration_s),
            np.empty(size, np.float32),
            np.empty(size, np.float32),
            np.empty(size, np.float32),
            tracer,
            tuple(position_and_wind),
            int(result.flags),
            ion_flags,
            bool(far_off),
            lower_limits(gross.cps, result.ion_flags)[watched.indices] if far_off & _SATURATED else None,
        )
        is_precise = (
            normalisation.scale > 0.0
            and 0.0 < max(reference.error, normalisation.latest_error) < _PRECISE_REAGENT_ERROR
        )
        plain = None if is_precise else watched.plain_rates(result, gross.cps, gross.cps_err)
        inlet.source.observe(plain, bool(inlet.plumes))
        one_ion = chemistry.one_ion_cps(result) / reference.total
        changes = inlet.update(spectrum, signal, error, one_ion, self._settings.step_s)
        if reference.source_is_weak and inlet.plumes:
            # The test divides by the usual reagent signal, but a plume's size needs the one that is left.
            correction = (
                divisor * normalisation.scale / (1.0 + watched.cluster_weights * normalisation.clusters)
            )
            spectrum.signal[:] *= np.where(np.isfinite(correction), correction, 1.0)
        return [
            self._report(chemistry, inlet, result.mode, plume, how, result.time_ns) for plume, how in changes
        ]

    def _suspend(self, time_ns: int) -> list[Event]:
        """Stop watching in the present polarity, and return the events of the plumes that this ends."""
        if self._polarity not in self._active:
            return []
        name, mode = self._active.pop(self._polarity)
        chemistry = self._chemistries[name]
        inlet = chemistry.inlets[mode]
        return [self._report(chemistry, inlet, mode, plume, how, time_ns) for plume, how in inlet.interrupt()]

    def _report(
        self, chemistry: ChemistryState, inlet: InletDetector, mode: str, plume: Plume, how: str, time_ns: int
    ) -> Event:
        conversion, ion = chemistry.unit_conversion(inlet), chemistry.watched.tracer
        if how == BEGUN:
            return onset_event(plume, time_ns, mode, conversion)
        tracer = self._channels[0] if ion is None else ion
        return plume_event(plume, time_ns, mode, how, conversion, tracer=tracer, tracers=self.tracers)

    def _find_channels(self, names: tuple[str, ...], watched: WatchedIons) -> None:
        wanted = self._settings.tracer if watched.tracer is None else None
        tracer = match_channel(wanted, names) if wanted else None
        if wanted and tracer is None:
            self._notices.add(
                [
                    f"plumes.tracer names {wanted!r}, which is no listed ion and so far no channel: "
                    "until it is, ratios are to the strongest ion"
                ]
            )
        self._channels = (tracer, *(match_channel(name, names) for name in _POSITION_AND_WIND))
        self._channel_names = names
