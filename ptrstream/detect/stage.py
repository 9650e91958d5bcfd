"""The detect stage: results in, the same results with plume events out."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

import ptrstream.detect.watch as watch
from ptrstream._support.channel_names import match_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.detect.attribution import read_tracers
from ptrstream.detect.inlet import Inlet
from ptrstream.detect.plume import Moment, Plume
from ptrstream.detect.plume_ties import PlumeTies
from ptrstream.detect.report import Scale, onset_event, plume_event
from ptrstream.detect.watched import Watched
from ptrstream.model import Event, Flag, FlagBits, Floats, Result, signal_unit
from ptrstream.quantify.quantifier import GrossSignals

_SURROUNDINGS = ("latitude", "longitude", "wind_speed", "wind_direction")
_SUSPENDING = (Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_AXIS).value
# A few bad samples spoil one spectrum, which is no reason to end a plume.
_SKIPPED = Flag.BAD_SAMPLES.value
# Values before and after a change of these cannot be compared closely.
_FOOTING = (Flag.UNCALIBRATED | Flag.SHAPE_ASSUMED).value
_ION_FOOTING = (Flag.UNRESOLVED | Flag.OVERLAPPED).value
_AXIS_HELD = Flag.AXIS_HELD.value
_GAP_S, _GAP_SPECTRA = 10.0, 3.0
_FORGETTING_S = 4 * 3600.0
_OVERWHELMING = 3.0
_MOST_INLETS = 64


class Chemistry:
    """What is known with one reagent ion."""

    def __init__(self, watched: Watched, gross: GrossSignals) -> None:
        self.watched, self.gross = watched, gross
        """`gross` is of the last spectrum that was watched."""
        self.inlets: dict[str, Inlet] = {}
        self.gas: tuple[str, Floats] | None = None
        """The last settled mode and its rates, which may linger in the inlet."""
        self.footing = (0, math.nan)
        self.ion_footing: FlagBits | None = None
        self.usual_cps = math.nan


class DetectStage:
    def __init__(self, config: Config) -> None:
        """Reads the table of tracers."""
        self._settings = config.plumes.model_copy(update={"tracers": None})
        self.tracers = read_tracers(config.plumes.tracers)
        self._chemistries: dict[str, Chemistry] = {}
        self._notices = Notices()
        self._active: dict[str, tuple[str, str]] = {}
        """The chemistry and mode under watch in each lane. A second polarity has a lane of its own."""
        self._lane = ""
        self._channel_names: tuple[str, ...] | None = None
        self._channels: tuple[str | None, ...] = ()
        self._held: list[Event] = []
        self._last_ns = 0
        self._ties = PlumeTies()

    def inherit(self, old: DetectStage) -> None:
        """Keep the backgrounds of a stage with other settings. Its open plumes end."""
        self._held = list(old.finish())
        self._chemistries, self._notices, self._ties = old._chemistries, old._notices, old._ties

    def finish(self, unlisted: tuple[Event, ...] = ()) -> tuple[Event, ...]:
        """At the end of the data: the extract stage's last events, and the plumes that are still open."""
        events, self._held = self._held, []
        for lane in list(self._active):
            self._lane = lane
            events += self._suspend(self._last_ns)
        return (*self._ties.tie(unlisted, events), *events)

    def process(self, result: Result, gross: GrossSignals) -> Result:
        events, self._held = self._held, []
        if self._settings.enabled:
            events += self._watch(result, gross)
            events += self._notices.take(result.time_ns)
        self._last_ns = result.time_ns
        if not (events or result.events):
            return result
        return dataclasses.replace(result, events=(*self._ties.tie(result.events, events), *events))

    def _watch(self, result: Result, gross: GrossSignals) -> list[Event]:
        name = result.method.basis.chemistry if result.method.basis else ""
        if (lane := name if name in POLARITIES else "") != self._lane:
            self._lane, self._channel_names = lane, None
        chemistry, events = self._chemistries.get(name), []
        if chemistry is None or chemistry.watched.method is not result.method:
            watched = Watched(self._settings, result.method, gross.columns, self._notices)
            if not (chemistry and _alike(chemistry, watched, gross)):
                events += self._suspend(result.time_ns)
                chemistry = self._chemistries[name] = _carried(chemistry, watched, gross)
            chemistry.watched, self._channel_names = watched, None
        if tuple(result.channels) != self._channel_names:
            self._bind(tuple(result.channels), chemistry.watched)
        flags = int(result.flags)
        special = flags & _SUSPENDING or result.mode in (ZERO, CALIBRATION)
        if special or self._is_blind(result, gross, chemistry):
            events += self._suspend(result.time_ns)
        elif flags & _SKIPPED or not chemistry.watched.triggers:
            return events
        else:
            inlet, opened = self._inlet(name, result, gross, events)
            self._renew(chemistry, result, gross)
            chemistry.gross = gross
            events += self._take(chemistry, inlet, result, opened)
        if not flags & _SUSPENDING:
            chemistry.gas = (result.mode, gross.cps)
        return events

    def _is_blind(self, result: Result, gross: GrossSignals, chemistry: Chemistry) -> bool:
        """Without calibrants or reagent ions the source is at fault, unless a plume has taken them."""
        inlet = chemistry.inlets.get(result.mode)
        lost_reagent = inlet is not None and inlet.reference.known and not gross.normal.scale > 0.0
        if not (lost_reagent or int(result.flags) & _AXIS_HELD):
            return False
        last = chemistry.usual_cps
        return not np.nansum(gross.cps[chemistry.watched.products]) > _OVERWHELMING * last

    def _inlet(
        self, name: str, result: Result, gross: GrossSignals, events: list[Event]
    ) -> tuple[Inlet, bool]:
        """Also whether the watch on it begins anew."""
        chemistry = self._chemistries[name]
        inlet, duration_s = chemistry.inlets.get(result.mode), float(result.duration_s)
        since_s = (result.time_ns - inlet.last_ns) * 1e-9 if inlet and inlet.last_ns is not None else 0.0
        void = (
            inlet is None
            or not -duration_s <= since_s < _FORGETTING_S
            or not 0.5 < duration_s / inlet.duration_s < 2.0
            or (gross.normal.scale > 0.0 and not inlet.reference.known)
        )
        opened = (
            void
            or self._active.get(self._lane) != (name, result.mode)
            or since_s > max(_GAP_S, _GAP_SPECTRA * duration_s)
        )
        if opened:
            events += self._suspend(result.time_ns)
            self._active[self._lane] = (name, result.mode)
        if void or inlet is None:
            if len(chemistry.inlets) >= _MOST_INLETS:
                del chemistry.inlets[next(iter(chemistry.inlets))]
            watched = chemistry.watched
            inlet = chemistry.inlets[result.mode] = Inlet(watched.places.size, watched.triggers, duration_s)
        return inlet, opened

    def _renew(self, chemistry: Chemistry, result: Result, gross: GrossSignals) -> None:
        """Doubt the backgrounds that the engine's own learning may just have moved."""
        watched, last = chemistry.watched, chemistry.gross
        footing = (int(result.flags) & _FOOTING, result.instrument.get("resolution", 0.0))
        recalibrated = bool(gross.columns.terms) and gross.response is not last.response
        if footing == chemistry.footing and not recalibrated:
            return
        ion_footing = result.ion_flags[watched.places] & np.uint32(_ION_FOOTING)
        (old_flags, old_resolution), old_ions = chemistry.footing, chemistry.ion_footing
        chemistry.footing, chemistry.ion_footing = footing, ion_footing
        if old_ions is None:
            return
        change = abs(footing[1] / old_resolution - 1.0) if old_resolution and footing[1] else 0.0
        share = 0.3 if footing[0] != old_flags else min(0.5 * change, 0.05)
        # The smaller of two spectra, so that a plume's own first one does not hide it.
        cps = np.nan_to_num(np.fmin(gross.cps, last.cps))
        own, beside = np.abs(cps[watched.places]), watched.beside(cps)
        moved = share * own + (share + 0.001) * beside + (ion_footing != old_ions) * 0.3 * (own + beside)
        if recalibrated and not np.array_equal(
            gross.response.sensitivities.factors, last.response.sensitivities.factors
        ):
            moved += np.isin(watched.places, list(gross.columns.terms)) * own
        for inlet in chemistry.inlets.values():
            inlet.state[:, watch.DOUBT] += (moved / inlet.reference.total) ** 2

    def _take(self, chemistry: Chemistry, inlet: Inlet, result: Result, opened: bool) -> list[Event]:
        watched, gross, reference = chemistry.watched, chemistry.gross, inlet.reference
        missed_s = max((result.time_ns - inlet.last_ns) * 1e-9, 0.0) if opened and inlet.last_ns else 0.0
        if fall := reference.follow(gross.normal, result.duration_s, missed_s, bool(inlet.plumes)):
            # Not all of an ion's signal goes with the reagent.
            inlet.state[:, watch.DOUBT] += (fall * inlet.state[:, watch.LEVEL]) ** 2
        divisor, signal, error = watched.normalised(gross.cps, gross.cps_err, reference)
        if opened:
            mode, before = chemistry.gas or (result.mode, gross.cps)
            inlet.resume(missed_s, None if mode == result.mode else before[watched.places] / divisor)
        if not inlet.plumes and (opened or not result.seq % 16):
            chemistry.usual_cps = float(np.nansum(gross.cps[watched.products]))
        tracer, *surroundings = (result.channels[name] if name else math.nan for name in self._channels)
        seen = np.empty((3, watched.places.size), np.float32)
        moment = Moment(result.time_ns, float(result.duration_s), seen, tracer, tuple(surroundings))
        ended, begun = inlet.take(moment, signal, error, self._settings.step_s)
        if reference.low and inlet.plumes:
            # The test divides by the usual reagent signal, but a plume's size needs the one that is left.
            normal = gross.normal
            gain = divisor * normal.scale / (1.0 + watched.weights * normal.clusters)
            seen[0] *= np.where(np.isfinite(gain), gain, 1.0)
        events = [
            self._report(chemistry, inlet, result.mode, plume, how, result.time_ns) for plume, how in ended
        ]
        if begun:
            events.append(onset_event(begun, result.time_ns, result.mode, watched.ions))
        return events

    def _suspend(self, time_ns: int) -> list[Event]:
        if self._lane not in self._active:
            return []
        name, mode = self._active.pop(self._lane)
        chemistry = self._chemistries[name]
        inlet = chemistry.inlets[mode]
        return [self._report(chemistry, inlet, mode, plume, how, time_ns) for plume, how in inlet.interrupt()]

    def _report(
        self, chemistry: Chemistry, inlet: Inlet, mode: str, plume: Plume, how: str, time_ns: int
    ) -> Event:
        watched, reference = chemistry.watched, inlet.reference
        per_ncps, zero = (values[watched.places] for values in chemistry.gross.to_ppb())
        in_ppb = np.isfinite(per_ncps * zero) & reference.known
        divisor, _, _ = watched.normalised(chemistry.gross.cps, chemistry.gross.cps_err, reference)
        factor, unit = np.where(in_ppb, per_ncps, divisor), signal_unit(chemistry.gross.columns.counted)
        scale = Scale(watched.ions, factor, np.where(in_ppb, zero, 0.0), in_ppb, unit)
        return plume_event(
            *(plume, time_ns, mode, how, scale),
            tracer=watched.tracer if watched.tracer is not None else self._channels[0],
            tracers=self.tracers,
        )

    def _bind(self, names: tuple[str, ...], watched: Watched) -> None:
        wanted = self._settings.tracer if watched.tracer is None else None
        tracer = match_channel(wanted, names) if wanted else None
        if wanted and tracer is None:
            self._notices.add(
                [
                    f"plumes.tracer names {wanted!r}, which is no listed ion and so far no channel: "
                    "until it is, ratios are to the strongest ion"
                ]
            )
        self._channels = (tracer, *(match_channel(name, names) for name in _SURROUNDINGS))
        self._channel_names = names


def _alike(old: Chemistry, watched: Watched, gross: GrossSignals) -> bool:
    """Whether a new method leaves the watched signals as they were, as a new rate constant does."""
    return (
        old.gross.normalisation == gross.normalisation
        and old.watched.triggers == watched.triggers
        and old.watched.method.settings == watched.method.settings
        and np.array_equal(old.gross.columns.mz, gross.columns.mz)
        and np.array_equal(old.watched.places, watched.places)
        and np.array_equal(old.watched.weights, watched.weights)
        and [ion.transmission for ion in old.watched.ions] == [ion.transmission for ion in watched.ions]
    )


def _carried(old: Chemistry | None, watched: Watched, gross: GrossSignals) -> Chemistry:
    """The ions that stay keep their noise. Their level is in doubt, as other settings may have moved it."""
    new = Chemistry(watched, gross)
    if old is None or old.gross.normalisation != gross.normalisation:
        return new
    rows = {(ion.name, ion.mz): row for row, ion in enumerate(old.watched.ions)}
    for mode, was in old.inlets.items():
        inlet = new.inlets[mode] = Inlet(watched.places.size, watched.triggers, was.duration_s)
        inlet.reference, inlet.last_ns = was.reference, was.last_ns
        for row, ion in enumerate(watched.ions):
            if (ion.name, ion.mz) in rows:
                inlet.state[row] = was.state[rows[ion.name, ion.mz]]
        inlet.state[:, watch.DOUBT] += inlet.state[:, watch.LEVEL] ** 2
    return new
