"""Sort Orbitrap scans into averages by polarity, and return the signals of those in order of time."""

import dataclasses
from collections.abc import Mapping

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.extract.orbitrap.average import ScanAverage
from ptrstream.extract.orbitrap.extractor import SparseExtractor
from ptrstream.extract.orbitrap.inlet import above_mode_ranges, inlet_state
from ptrstream.extract.orbitrap.ions import reagent_polarity
from ptrstream.extract.orbitrap.unlisted import SparseUnlistedSearch
from ptrstream.extract.view import PointView
from ptrstream.model import Event, Peak, Signals, Spectrum

_JITTER_NS = 10**6
"""A scan that begins this little before the end of an interval belongs to the next interval."""
_LONGEST_GAP_NS = 600 * 10**9
"""After a longer gap, the average ends and the calibration starts again."""
_POLARITY_NAMES = {sign: name for name, sign in POLARITIES.items()}


class SparseStream:
    """This takes Orbitrap scans one by one, and gives the signals of each finished average.

    One polarity uses the config's main sections. The other counts as a chemistry of its own, named after its
    sign, so that the later stages keep its zeros, calibrations and plumes apart.
    """

    def __init__(
        self,
        config: Config,
        listed: tuple[Peak, ...] | None,
        chemistry: str,
        polarities: Mapping[str, tuple[Config, tuple[Peak, ...] | None]],
    ) -> None:
        """`polarities` has the config and the peak list for a second polarity, by that polarity's name."""
        self._config, self._listed, self._chemistry = config, listed, chemistry
        self._polarities = polarities
        self._first_polarity = 0
        self._extractors: dict[int, SparseExtractor] = {}
        self._inherited: dict[int, SparseExtractor] = {}
        self._averages: dict[int, ScanAverage] = {}
        self._ready: list[Signals] = []
        self._average_key: tuple[object, ...] = ()
        """Scans are averaged together only while this stays the same."""
        self._inlet: tuple[object, ...] = ()
        self._switched_ns = 0
        self._last_ns: int | None = None
        self._notices = Notices()
        self._searches: dict[int, SparseUnlistedSearch] = {}
        self.watching = False
        """Whether unlisted ions are sought."""
        self.held: tuple[Event, ...] = ()
        """Events that wait for the next result."""

    def inherit(self, old: SparseStream) -> None:
        """Take over from `old` after a change of the config. Its averages end here, by its own settings."""
        old._finish_averages()
        self._first_polarity, self._last_ns = old._first_polarity, old._last_ns
        self._inlet, self._switched_ns = old._inlet, old._switched_ns
        self._inherited, self._ready = old._inherited | old._extractors, old._ready
        self._notices, self._searches, self.held = old._notices, old._searches, old.held

    def process(self, spectrum: Spectrum) -> Signals | None:
        """Add one scan. Return the signals of the oldest finished average, if there is one."""
        settings, polarity, time_ns = self._config.orbitrap, spectrum.setup.polarity, spectrum.time_ns
        inlet = inlet_state(spectrum, self._config.modes)
        if inlet != self._inlet and (self._inlet or any(inlet)):
            self._switched_ns = time_ns
        # An average ends with the settling time, or else all of it would be left out as unsettled.
        since_s = (time_ns + _JITTER_NS - self._switched_ns) / 1e9
        settled = sum(since_s >= mode.settle_s for mode in self._config.modes if mode.settle_s)
        average_key = (
            self._interval_number(time_ns),
            settled,
            *inlet,
            *above_mode_ranges(spectrum, self._config.modes),
        )
        self._inlet = inlet
        is_gap = self._last_ns is not None and not 0 <= time_ns - self._last_ns <= _LONGEST_GAP_NS
        if average_key != self._average_key or is_gap:
            self._finish_averages()
        for extractor in (*self._extractors.values(), *self._inherited.values()) if is_gap else ():
            extractor.resume()
        self._average_key, self._last_ns = average_key, time_ns
        if settings.polarity is None or POLARITIES[settings.polarity] == polarity:
            average = self._averages.setdefault(polarity, ScanAverage(spectrum))
            average.add(spectrum, self._extractor(spectrum).scan(spectrum))
            if not settings.average_s and average.total.scans >= (settings.average_scans or 1):
                self._finish_averages(polarity)
        if self._interval_number(time_ns + round(spectrum.duration_s * 1e9)) != average_key[0]:
            self._finish_averages()
        return self._next_signals() if self._ready else None

    def flush(self) -> tuple[Signals, ...]:
        """Finish all averages, and return all signals that have not been returned yet."""
        self._finish_averages()
        return tuple(self._next_signals() for _ in range(len(self._ready)))

    def _interval_number(self, time_ns: int) -> int:
        seconds = self._config.orbitrap.average_s
        return (time_ns + _JITTER_NS) // round(seconds * 1e9) if seconds else 0

    def _extractor(self, spectrum: Spectrum) -> SparseExtractor:
        polarity = spectrum.setup.polarity
        if polarity not in self._extractors:
            self._first_polarity = self._first_polarity or polarity
            config, listed, name = self._config, self._listed, self._chemistry
            if not self._is_main(polarity):
                name = _POLARITY_NAMES[polarity]
                config, listed = self._polarities.get(name, (config, listed))
            self._extractors[polarity] = SparseExtractor(config, listed, name, spectrum)
            if old := self._inherited.pop(polarity, None):
                self._extractors[polarity].inherit(old)
            if len(self._extractors) > 1 and not self._config.chemistries:
                self._notices.add(["the scans are of both polarities; orbitrap.polarity can choose one"])
        return self._extractors[polarity]

    def _is_main(self, polarity: int) -> bool:
        """Return whether this polarity uses the config's main sections."""
        config = self._config
        sections = {POLARITIES[one.name] for one in config.chemistries if one.name in POLARITIES}
        if sections or config.orbitrap.polarity:
            return polarity not in sections
        stated = reagent_polarity(config.reagent.ions[0][0]) if config.reagent.ions else None
        return polarity == (stated or self._first_polarity)

    def view(self) -> PointView | None:
        """Return each polarity's last spectrum for the plot, with the main polarity first."""
        views = [
            view
            for polarity, extractor in sorted(self._extractors.items(), key=lambda e: not self._is_main(e[0]))
            if (view := extractor.view(self._averages.get(polarity)))
        ]
        return dataclasses.replace(views[0], beside=tuple(views[1:])) if views else None

    def _finish_averages(self, up_to: int | None = None) -> None:
        """Finish all averages, or that of polarity `up_to` and any older one, to keep the order of time."""
        waiting = list(self._averages)
        for polarity in waiting if up_to is None else waiting[: waiting.index(up_to) + 1]:
            extractor, average = self._extractors[polarity], self._averages.pop(polarity)
            signals = extractor.signals(average)
            if self.watching and self._config.unlisted.enabled:
                search = self._searches.setdefault(polarity, SparseUnlistedSearch())
                tolerance_ppm = self._config.orbitrap.tolerance_ppm
                events = search.update(signals, extractor.last_peaks, average.error, tolerance_ppm, polarity)
                signals = dataclasses.replace(signals, events=events)
            self._ready.append(signals)

    def _next_signals(self) -> Signals:
        signals = self._ready.pop(0)
        events, self.held = (*self.held, *self._notices.take(signals.time_ns)), ()
        return dataclasses.replace(signals, events=events + signals.events) if events else signals
