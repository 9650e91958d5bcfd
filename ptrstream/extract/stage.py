"""The extract stage: keep an extractor that suits the spectra, and turn its rates into signals."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.notices import Notices
from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.config import Config
from ptrstream.extract.targets import Targets, default_list, default_reagents, given_reagents, with_reagents
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.vendor_sums import VendorSums
from ptrstream.extract.unlisted.task import Later
from ptrstream.extract.view import View
from ptrstream.model import (
    NO_FLAGS,
    Basis,
    Event,
    Flag,
    FlagBits,
    Ints,
    Peak,
    Reagent,
    Setup,
    Signals,
    Spectrum,
)

if TYPE_CHECKING:
    from ptrstream.extract.orbitrap.stream import SparseStream
    from ptrstream.extract.unlisted.monitor import SpectrumMonitor

# What makes one ion's value doubtful shows in the flags of the whole spectrum too.
_SHARED_FLAGS = (Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED).value
_UNUSABLE = (Flag.SATURATED | Flag.NONLINEAR).value
_SOURCE_KEYS = tuple(f"{ion.key}_cps" for ion in SOURCE_IONS)
_AXIS_FLAGS = (Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS).value
_AXIS_MESSAGES = {
    NO_FLAGS: "the mass axis is calibrated",
    Flag.AXIS_HELD: "the calibrants are gone or disagree, so the last good mass axis is held",
    Flag.UNCALIBRATED: "no known ions were found to calibrate on, so the stored mass axis is used as it is; "
    "mass_axis.calibrants can name some",
    Flag.NO_AXIS: "no values: there is no stored mass axis, and none was found from the spectra",
}
_AXIS_EVENT_SPACING_NS = 30 * 10**9


@kernel
def _joined(listed: FlagBits, flags: FlagBits, reagents: Ints) -> int:
    joined = np.uint32(0)
    for place in range(listed.size):
        joined |= listed[place]
    for place in reagents:
        joined |= flags[place]
    return int(joined)


class Extraction:
    def __init__(
        self,
        config: Config,
        peaks: Sequence[Peak] | None,
        like_vendor: bool,
        chemistry: str = "",
        polarities: Mapping[str, tuple[Config, tuple[Peak, ...] | None]] | None = None,
    ) -> None:
        """`polarities` has the settings and the list for sparse scans of a second polarity, by its name."""
        self._polarities = dict(polarities or {})
        self._config = config
        self._chemistry = chemistry
        self.listed = None if peaks is None else tuple(peaks)
        self._like_vendor = like_vendor
        self._setup: Setup | None = None
        self._length = 0
        self._extractor: TofExtractor | VendorSums | None = None
        self._targets: Targets | None = None
        self._kind: object = None
        self._basis = Basis((), ())
        self._notices = Notices()
        self._axis_states: dict[str, int] = {}
        """As last told, by chemistry: each polarity has an axis of its own."""
        self._axis_told_ns: int | None = None
        self.watching = False
        """Whether to add the events that take work and bear on no value."""
        self.onlooker: SpectrumMonitor | None = None
        self._sparse: SparseStream | None = None
        self._last_is_sparse = False

    def process(
        self, spectrum: Spectrum, events: tuple[Event, ...] = (), later: Later | None = None
    ) -> Signals | None:
        """None only for a sparse spectrum that waits in an average or is of the unwanted polarity.

        `events` go out with the next signals. With `later`, the caller runs the look and adds its events.
        """
        self._last_is_sparse = spectrum.mz is not None
        if not self._last_is_sparse:
            return self._process_dense(spectrum, events, later)
        stream = self._stream()
        stream.watching = self.watching
        stream.held += events
        signals = stream.process(spectrum)
        return signals and self._with_axis_event(signals)

    def flush(self) -> tuple[Signals, ...]:
        """At the end of the data: the averages that were still under way."""
        return tuple(map(self._with_axis_event, self._sparse.flush())) if self._sparse else ()

    def _stream(self) -> SparseStream:
        if self._sparse is None:
            # Imported here, so that `process` on TOF files does not wait for it.
            from ptrstream.extract.orbitrap.stream import SparseStream

            self._sparse = SparseStream(self._config, self.listed, self._chemistry, self._polarities)
        return self._sparse

    def _with_axis_event(self, signals: Signals) -> Signals:
        state, name = signals.flags.value & _AXIS_FLAGS, signals.basis.chemistry
        if state == self._axis_states.get(name, 0):
            return signals
        events = self._axis_event(signals.time_ns, Flag(state), name)
        return dataclasses.replace(signals, events=signals.events + events)

    def _process_dense(self, spectrum: Spectrum, events: tuple[Event, ...], later: Later | None) -> Signals:
        if spectrum.setup is not self._setup or spectrum.samples.size != self._length:
            self._prepare(spectrum)
        extractor = self._extractor
        assert extractor and self._targets
        if self.watching and isinstance(extractor, TofExtractor):
            onlooker, unlisted = self._onlooker(), self._config.unlisted.enabled
            rates = extractor.extract(spectrum, onlooker.open_sum)
            shapes, look = onlooker.take(extractor, spectrum, rates, self._targets.peaks, unlisted)
        else:
            rates, shapes, look = extractor.extract(spectrum), (), None
        listed = len(self._basis.peaks)
        ion_flags, reagents = rates.ion_flags[:listed], self._reagent_places
        shared = _joined(ion_flags, rates.ion_flags, reagents)
        instrument = dict(rates.instrument)
        for key, place in zip(_SOURCE_KEYS, self._source_places.tolist(), strict=False):
            if not rates.ion_flags.item(place) & _UNUSABLE and math.isfinite(cps := rates.cps.item(place)):
                instrument[key] = cps
        flags = int(spectrum.flags) | int(rates.flags) | shared & _SHARED_FLAGS
        events += self._notices.take(spectrum.time_ns)
        if flags & _AXIS_FLAGS != self._axis_states.get(self._chemistry, 0):
            events += self._axis_event(spectrum.time_ns, Flag(flags & _AXIS_FLAGS), self._chemistry)
        events += shapes
        if look and later:
            later(look)
        elif look:
            events += look.run()
        return Signals(
            run=spectrum.run,
            seq=spectrum.seq,
            time_ns=spectrum.time_ns,
            duration_s=spectrum.duration_s,
            flags=Flag(flags) if flags else NO_FLAGS,
            axis=rates.axis,
            residual_ppm=rates.residual_ppm,
            basis=self._basis,
            cps=rates.cps[:listed],
            cps_err=rates.cps_err[:listed],
            ion_flags=ion_flags,
            reagent_cps=rates.cps.take(reagents),
            reagent_cps_err=rates.cps_err.take(reagents),
            instrument=instrument,
            channels=spectrum.channels,
            events=events,
        )

    def view(self) -> View | None:
        """Of the last spectrum; None without a mass axis. This is quick, and changes nothing."""
        if self._sparse and self._last_is_sparse:
            return self._sparse.view()
        if isinstance(self._extractor, TofExtractor) and self._targets:
            return self._extractor.view(tuple(self._targets.peaks))
        return None

    def _onlooker(self) -> SpectrumMonitor:
        if self.onlooker is None:
            # Imported here, so that `process` without events does not wait for it.
            from ptrstream.extract.unlisted.monitor import SpectrumMonitor

            self.onlooker = SpectrumMonitor()
        return self.onlooker

    def _prepare(self, spectrum: Spectrum) -> None:
        """The extractor, and all that it has learnt, outlives any change that does not concern it."""
        setup = spectrum.setup
        listed = default_list(setup, self._like_vendor) if self.listed is None else self.listed
        reagents = self._reagents(spectrum)
        targets = with_reagents(listed, reagents, watch_source=setup.polarity > 0 and not self._like_vendor)
        detector = dataclasses.replace(setup, peaks=(), transmission=(), reagents=(), reactor_channels=())
        kind = (detector, spectrum.samples.size)
        if (targets, kind) != (self._targets, self._kind) or self._like_vendor:
            self._build(targets, kind, spectrum)
        basis = Basis(
            listed,
            reagents,
            setup.transmission,
            setup.reactor_channels,
            listed is setup.peaks,
            self._chemistry,
        )
        if basis != self._basis:
            self._basis = basis
        self._setup, self._length = setup, spectrum.samples.size

    def _build(self, targets: Targets, kind: object, spectrum: Spectrum) -> None:
        earlier = self._extractor if kind == self._kind else None
        if self.onlooker and earlier is None:
            self.onlooker.forget_spectra()
        if self._like_vendor:
            self._extractor = VendorSums(targets.peaks, spectrum)
        else:
            self._extractor = TofExtractor(self._config, targets.peaks, targets.reagents, spectrum)
            if isinstance(earlier, TofExtractor):
                self._extractor.inherit(earlier)
        self._notices.add(self._extractor.notices)
        self._reagent_places = np.array(targets.reagents, np.int64)
        self._source_places = np.array(targets.source_ions, np.int64)
        self._targets, self._kind = targets, kind

    def inherit(self, old: Extraction) -> None:
        """Take over the axis and the sums from a stage with another list, if the detector is the same."""
        ours, theirs = (
            stage._config.instrument.model_dump(exclude={"name", "preset", "timezone"})
            for stage in (self, old)
        )
        if ours == theirs:
            self._extractor, self._kind = old._extractor, old._kind
        self._notices, self.onlooker = old._notices, old.onlooker
        if old._sparse:
            self._stream().inherit(old._sparse)

    def _reagents(self, spectrum: Spectrum) -> tuple[Reagent, ...]:
        setup, axis = spectrum.setup, spectrum.axis
        given = given_reagents(self._config, self._chemistry, setup.reagents)
        if given or setup.polarity < 0:
            return given
        primary, cluster = default_reagents()
        if (
            axis
            and setup.recorded
            and not any(lo <= axis.index(cluster.mz) < hi for lo, hi in setup.recorded)
        ):
            self._notices.add(
                ["m/z 39 is not in the data, so the reagent signal leaves out the water cluster"]
            )
            return (primary,)
        return primary, cluster

    def _axis_event(self, time_ns: int, state: Flag, chemistry: str) -> tuple[Event, ...]:
        if self._axis_told_ns is not None and abs(time_ns - self._axis_told_ns) < _AXIS_EVENT_SPACING_NS:
            return ()
        self._axis_states[chemistry], self._axis_told_ns = state.value, time_ns
        return (Event("mass_axis", time_ns, _AXIS_MESSAGES[state], {"state": state.text or "calibrated"}),)
