"""The extract stage: hand each spectrum to the extractor for its analyser and reagent ion."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.extract.axis_events import AxisEvents
from ptrstream.extract.chemistry_switch import ChemistrySwitch, stated_ion
from ptrstream.extract.rates import to_signals
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof_state import TofState
from ptrstream.extract.unlisted.task import SearchTask
from ptrstream.extract.view import View
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import Event, Peak, Setup, Signals, Spectrum

if TYPE_CHECKING:
    from ptrstream.extract.orbitrap.stream import SparseStream

PeakLists = Mapping[str, tuple[Peak, ...] | None]
"""The peak list of each chemistry, by its name. None leaves the choice to the spectra."""
Extracted = tuple[int, Signals | str]
"""In a batch run: the number of a spectrum, with its signals or with the reason why it has none."""


def read_peak_lists(config: Config, peaks: Sequence[Peak] | None) -> PeakLists:
    """Read the lists that the config names. `peaks` replaces the main one."""
    if peaks is None and config.peaks.list:
        peaks = read_peak_list(config.peaks.list)
    lists = dict.fromkeys(config.by_chemistry(), None if peaks is None else tuple(peaks))
    return lists | {own.name: read_peak_list(own.peaks.list) for own in config.chemistries if own.peaks.list}


class ExtractStage:
    """Turns spectra into signals.

    A chemistry is a reagent ion with its settings; that of the config's main sections is named ``""``. Each
    has an extractor of its own, because spectra of different reagent ions have little in common.

    Args:
        config: The settings.
        lists: From `read_peak_lists`.
        like_vendor: Sum plain windows on the stored mass axis.
        detect: Also search for unlisted ions and record the peak shape. This changes no value.
    """

    def __init__(self, config: Config, lists: PeakLists, like_vendor: bool, detect: bool) -> None:
        self.configs = config.by_chemistry()
        self.lists = dict(lists)
        self.like_vendor = like_vendor
        self.detect = detect and not like_vendor
        self._switch = ChemistrySwitch(config)
        self._setup: Setup | None = None
        self._stated_ion: str | None = None
        self._tof: dict[str, TofState] = {}
        self._orbitrap: dict[str, SparseStream] = {}
        self._axis_events: dict[str, AxisEvents] = {}
        self._last_chemistry = ""
        self._last_is_sparse = False

    def process(
        self, spectrum: Spectrum, defer: Callable[[SearchTask], None] | None = None
    ) -> Signals | None:
        """Return the signals of the next spectrum.

        They are None only for an Orbitrap scan that waits in an average or is of the unwanted polarity.
        If `defer` is given, it is handed the search for unlisted ions. The caller then runs the search, and
        adds its events to the signals.
        """
        chemistry, spectrum, events = self._choose_chemistry(spectrum)
        self._last_chemistry, self._last_is_sparse = chemistry, spectrum.mz is not None
        if chemistry not in self._axis_events:
            self._axis_events[chemistry] = AxisEvents()
        if self._last_is_sparse:
            return self._process_orbitrap(chemistry, spectrum, events)
        return self._process_tof(chemistry, spectrum, events, defer)

    def flush(self) -> tuple[Signals, ...]:
        """At the end of the data, return the signals of the Orbitrap averages that were under way."""
        waiting = [
            self._with_axis_event(chemistry, signals)
            for chemistry, stream in self._orbitrap.items()
            for signals in stream.flush()
        ]
        return tuple(sorted(waiting, key=lambda signals: signals.time_ns))

    def finish(self) -> tuple[Event, ...]:
        """After `flush`, return the events of the unlisted ions that have not been reported yet."""
        return tuple(
            dataclasses.replace(event, data={**event.data, "chemistry": chemistry}) if chemistry else event
            for chemistry, state in self._tof.items()
            if state.monitor
            for event in state.monitor.finish()
        )

    def view(self) -> View | None:
        """Return the last spectrum with its fit, or None without a mass axis. This changes nothing."""
        states = self._orbitrap if self._last_is_sparse else self._tof
        state = states.get(self._last_chemistry)
        return state.view() if state else None

    def inherit(self, old: ExtractStage) -> None:
        """Take over what a stage with other settings knows of the instrument, such as its mass axis."""
        self._switch.inherit(old._switch)
        for chemistry, state in old._tof.items():
            if chemistry in self.configs:
                self._tof_state(chemistry).inherit(state)
        for chemistry, stream in old._orbitrap.items():
            if chemistry in self.configs:
                self._orbitrap_stream(chemistry).inherit(stream)
                self._axis_events[chemistry] = AxisEvents()

    def _choose_chemistry(self, spectrum: Spectrum) -> tuple[str, Spectrum, tuple[Event, ...]]:
        """Return the chemistry's name, the spectrum with the flags of a switch, and the switch's events."""
        if self.like_vendor:
            return "", spectrum, ()
        if spectrum.setup is not self._setup:
            self._setup, self._stated_ion = spectrum.setup, stated_ion(spectrum.setup)
        chemistry, flags, events = self._switch.update(spectrum.time_ns, spectrum.channels, self._stated_ion)
        if flags:
            spectrum = dataclasses.replace(spectrum, flags=spectrum.flags | flags)
        return chemistry, spectrum, events

    def _process_tof(
        self,
        chemistry: str,
        spectrum: Spectrum,
        events: tuple[Event, ...],
        defer: Callable[[SearchTask], None] | None,
    ) -> Signals:
        state = self._tof_state(chemistry)
        extractor, targets = state.prepare(spectrum)
        if state.monitor and isinstance(extractor, TofExtractor):
            rates = extractor.extract(spectrum, state.monitor.short_sum_ions)
            shape_events, search = state.monitor.add_spectrum(
                extractor, spectrum, rates, targets.peaks, state.config.unlisted.enabled
            )
        else:
            rates, shape_events, search = extractor.extract(spectrum), (), None
        events += state.notices.take(spectrum.time_ns)
        events += self._axis_events[chemistry].follow(
            spectrum.time_ns, int(spectrum.flags) | int(rates.flags), chemistry
        )
        events += shape_events
        if search and defer:
            defer(search)
        elif search:
            events += search.run()
        return to_signals(spectrum, rates, targets, state.basis, events)

    def _process_orbitrap(
        self, chemistry: str, spectrum: Spectrum, events: tuple[Event, ...]
    ) -> Signals | None:
        stream = self._orbitrap_stream(chemistry)
        stream.watching = self.detect
        stream.held += events
        signals = stream.process(spectrum)
        return signals and self._with_axis_event(chemistry, signals)

    def _with_axis_event(self, chemistry: str, signals: Signals) -> Signals:
        events = self._axis_events[chemistry].follow(
            signals.time_ns, int(signals.flags), signals.basis.chemistry
        )
        return dataclasses.replace(signals, events=signals.events + events) if events else signals

    def _tof_state(self, chemistry: str) -> TofState:
        if chemistry not in self._tof:
            self._tof[chemistry] = TofState(
                self.configs[chemistry], self.lists[chemistry], chemistry, self.like_vendor, self.detect
            )
        return self._tof[chemistry]

    def _orbitrap_stream(self, chemistry: str) -> SparseStream:
        if chemistry not in self._orbitrap:
            # Imported here, so that a run on TOF files starts sooner.
            from ptrstream.extract.orbitrap.stream import SparseStream

            polarities = {name: (self.configs[name], self.lists[name]) for name in POLARITIES}
            self._orbitrap[chemistry] = SparseStream(
                self.configs[chemistry], self.lists[chemistry], chemistry, polarities
            )
        return self._orbitrap[chemistry]
