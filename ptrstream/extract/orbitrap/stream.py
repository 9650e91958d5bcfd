"""Sort sparse scans by polarity into averages, and hand out their signals in order."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.extract.orbitrap.average import Average, inlet_state, overshoots
from ptrstream.extract.orbitrap.extractor import SparseExtractor
from ptrstream.extract.orbitrap.ions import reagent_polarity
from ptrstream.extract.orbitrap.unlisted import Watch
from ptrstream.extract.view import PointView
from ptrstream.model import Event, Peak, Signals, Spectrum

_JITTER_NS = 10**6
_LONGEST_GAP_NS = 600 * 10**9
_NAMES = {sign: name for name, sign in POLARITIES.items()}


class SparseStream:
    """One polarity goes by the main settings. The other is a chemistry of its own, named for its sign,
    so that the later stages keep their zeros, calibrations and plumes apart."""

    def __init__(
        self,
        config: Config,
        listed: tuple[Peak, ...] | None,
        chemistry: str,
        polarities: Mapping[str, tuple[Config, tuple[Peak, ...] | None]],
    ) -> None:
        self._config, self._listed, self._chemistry = config, listed, chemistry
        self._polarities = polarities
        self._first_polarity = 0
        self._extractors: dict[int, SparseExtractor] = {}
        self._inherited: dict[int, SparseExtractor] = {}
        self._open: dict[int, Average] = {}
        self._ready: list[Signals] = []
        self._state: tuple[object, ...] = ()
        self._inlet: tuple[object, ...] = ()
        self._switched_ns = 0
        self._last_ns: int | None = None
        self._notices = Notices()
        self._watches: dict[int, Watch] = {}
        self.watching = False
        self.held: tuple[Event, ...] = ()
        """Events that wait for the next result."""

    def inherit(self, old: SparseStream) -> None:
        """An average under way ends here, by the old settings. `old` is of no use afterwards."""
        old._close()
        self._first_polarity, self._last_ns = old._first_polarity, old._last_ns
        self._inlet, self._switched_ns = old._inlet, old._switched_ns
        self._inherited, self._ready = old._inherited | old._extractors, old._ready
        self._notices, self._watches, self.held = old._notices, old._watches, old.held

    def process(self, spectrum: Spectrum) -> Signals | None:
        settings, polarity, time_ns = self._config.orbitrap, spectrum.setup.polarity, spectrum.time_ns
        inlet = inlet_state(spectrum, self._config.modes)
        if inlet != self._inlet and (self._inlet or any(inlet)):
            self._switched_ns = time_ns
        # An average that ran on past the settling time would be left out whole.
        since_s = (time_ns + _JITTER_NS - self._switched_ns) / 1e9
        settled = sum(since_s >= mode.settle_s for mode in self._config.modes if mode.settle_s)
        state = (self._interval(time_ns), settled, *inlet, *overshoots(spectrum, self._config.modes))
        self._inlet = inlet
        is_gap = self._last_ns is not None and not 0 <= time_ns - self._last_ns <= _LONGEST_GAP_NS
        if state != self._state or is_gap:
            self._close()
        for extractor in (*self._extractors.values(), *self._inherited.values()) if is_gap else ():
            extractor.resume()
        self._state, self._last_ns = state, time_ns
        if settings.polarity is None or POLARITIES[settings.polarity] == polarity:
            average = self._open.setdefault(polarity, Average(spectrum))
            average.add(spectrum, self._extractor(spectrum).scan(spectrum))
            if not settings.average_s and average.total.scans >= (settings.average_scans or 1):
                self._close(polarity)
        if self._interval(time_ns + round(spectrum.duration_s * 1e9)) != state[0]:
            self._close()
        return self._next() if self._ready else None

    def flush(self) -> tuple[Signals, ...]:
        self._close()
        return tuple(self._next() for _ in range(len(self._ready)))

    def _interval(self, time_ns: int) -> int:
        seconds = self._config.orbitrap.average_s
        return (time_ns + _JITTER_NS) // round(seconds * 1e9) if seconds else 0

    def _extractor(self, spectrum: Spectrum) -> SparseExtractor:
        polarity = spectrum.setup.polarity
        if polarity not in self._extractors:
            self._first_polarity = self._first_polarity or polarity
            config, listed, name = self._config, self._listed, self._chemistry
            if not self._is_main(polarity):
                name = _NAMES[polarity]
                config, listed = self._polarities.get(name, (config, listed))
            self._extractors[polarity] = SparseExtractor(config, listed, name, spectrum)
            if old := self._inherited.pop(polarity, None):
                self._extractors[polarity].inherit(old)
            if len(self._extractors) > 1 and not self._config.chemistries:
                self._notices.add(["the scans are of both polarities; orbitrap.polarity can choose one"])
        return self._extractors[polarity]

    def _is_main(self, polarity: int) -> bool:
        config = self._config
        sections = {POLARITIES[one.name] for one in config.chemistries if one.name in POLARITIES}
        if sections or config.orbitrap.polarity:
            return polarity not in sections
        stated = reagent_polarity(config.reagent.ions[0][0]) if config.reagent.ions else None
        return polarity == (stated or self._first_polarity)

    def view(self) -> PointView | None:
        """Of each polarity's last result; before the first, of its average so far."""
        views = [
            view
            for polarity, extractor in sorted(self._extractors.items(), key=lambda e: not self._is_main(e[0]))
            if (view := extractor.view(self._open.get(polarity)))
        ]
        return dataclasses.replace(views[0], beside=tuple(views[1:])) if views else None

    def _close(self, up_to: int | None = None) -> None:
        """An older average of the other polarity ends too, so that the results stay in order of time."""
        waiting = list(self._open)
        for polarity in waiting if up_to is None else waiting[: waiting.index(up_to) + 1]:
            extractor, average = self._extractors[polarity], self._open.pop(polarity)
            signals = extractor.signals(average)
            if self.watching and self._config.unlisted.enabled:
                watch, tolerance_ppm = (
                    self._watches.setdefault(polarity, Watch()),
                    self._config.orbitrap.tolerance_ppm,
                )
                events = watch.take(signals, extractor.last, average.error, tolerance_ppm, polarity)
                signals = dataclasses.replace(signals, events=events)
            self._ready.append(signals)

    def _next(self) -> Signals:
        signals = self._ready.pop(0)
        events, self.held = (*self.held, *self._notices.take(signals.time_ns)), ()
        return dataclasses.replace(signals, events=events + signals.events) if events else signals
