"""Make the events that come from the spectra but bear on no value: the peak shape, and unlisted ions."""

from collections.abc import Sequence

from ptrstream.extract.rates import Rates
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.peaks.shape_event import ShapeReporter
from ptrstream.extract.unlisted.listed_model import ExtractionModel
from ptrstream.extract.unlisted.log import UnlistedLog
from ptrstream.extract.unlisted.search import UnlistedPeakSearch, is_steady_search_due
from ptrstream.extract.unlisted.short_sum import ClosedSum, ShortSum
from ptrstream.extract.unlisted.task import SearchTask
from ptrstream.model import Event, Flag, Peak, Singles, Spectrum

# Without a sure axis and shape, a listed ion would pass for an unlisted one.
_UNUSABLE_FLAGS = (
    Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS | Flag.SHAPE_ASSUMED | Flag.BAD_SAMPLES
).value


class SpectrumMonitor:
    """Sees every spectrum after the extractor, and decides when a sum is searched for unlisted ions."""

    def __init__(self) -> None:
        self._shape_reporter = ShapeReporter()
        self._log = UnlistedLog()
        self._search: UnlistedPeakSearch | None = None
        self._short_sum = ShortSum()
        self._steady_search_waits = False
        self._last: tuple[ExtractionModel, Sequence[Peak], int, int] | None = None
        """What `finish` needs of the last spectrum: its model, peak list, time and polarity."""

    def forget_spectra(self) -> None:
        """Drop the sums, as when the detector has changed. Reported ions stay known."""
        self._search, self._short_sum, self._steady_search_waits = None, ShortSum(), False

    @property
    def short_sum_ions(self) -> Singles:
        """The array that `TofExtractor.extract` must add each spectrum to, before the monitor gets it."""
        return self._short_sum.ions

    def add_spectrum(
        self, extractor: TofExtractor, spectrum: Spectrum, rates: Rates, peaks: Sequence[Peak], unlisted: bool
    ) -> tuple[tuple[Event, ...], SearchTask | None]:
        """Add the spectrum that `extractor` has just turned into `rates`.

        Args:
            peaks: the list that the extractor was made with.
            unlisted: whether to search for unlisted ions.

        Returns:
            Any event of the peak shape, and the task that gives the events of unlisted ions. The task needs
            neither the extractor nor the spectrum, so it can run later.
        """
        spectrum = extractor.repaired(spectrum)
        time_ns, duration_s, polarity = spectrum.time_ns, float(spectrum.duration_s), spectrum.setup.polarity
        if (fitted := extractor.fitted()) is None:
            self._short_sum.remove(spectrum)
            return (), None
        extraction = ExtractionModel(*fitted)
        resolution = rates.instrument.get("resolution", 0.0)
        shape_events = self._shape_reporter.events(extraction.peak_model, resolution, time_ns, duration_s)
        if not unlisted:
            self.forget_spectra()
            return shape_events, None
        self._last = extraction, peaks, time_ns, polarity
        closed: list[ClosedSum] = []
        search_steady = False
        if int(rates.flags) & _UNUSABLE_FLAGS:
            self._short_sum.remove(spectrum)
        else:
            self._search = self._search or UnlistedPeakSearch(spectrum.samples.size)
            span_ns = time_ns, time_ns + max(round(duration_s * 1e9), 1)
            closed, search_steady = self._add_to_short_sum(extractor, spectrum, span_ns, extraction)
        search, log = self._search, self._log

        def run() -> tuple[Event, ...]:
            while search and closed:
                search.search_short_sum(closed.pop(0), extraction, peaks, log)
            if search and search_steady:
                search.search_steady_sum(extraction, peaks, log)
            return tuple(log.events(time_ns, duration_s, polarity))

        return shape_events, SearchTask(run, sum(one.raw.samples.nbytes for one in closed))

    def _add_to_short_sum(
        self,
        extractor: TofExtractor,
        spectrum: Spectrum,
        span_ns: tuple[int, int],
        extraction: ExtractionModel,
    ) -> tuple[list[ClosedSum], bool]:
        """Return the short sums to search now, and whether to search the steady sum."""
        raw, corrected, axis = extractor.last_spectrum()
        short, closed = self._short_sum, []
        if short.has_jumped(axis):
            short.remove(spectrum)
            closed = short.close()
        short.keep(raw, corrected, axis, span_ns, extraction.peak_model.width)
        if was_full := short.is_full:
            closed += short.close()
        due = is_steady_search_due(short.closed_sums) if closed else self._steady_search_waits
        # The steady sum waits for the next spectrum, so that no one spectrum is delayed by both searches.
        self._steady_search_waits = due and was_full
        return closed, due and not was_full

    def finish(self) -> tuple[Event, ...]:
        """At the end of the data, return the events of ions that rose in the last spectra."""
        if not (self._search and self._last):
            return ()
        extraction, peaks, time_ns, polarity = self._last
        for closed in self._short_sum.close():
            self._search.search_short_sum(closed, extraction, peaks, self._log)
        return tuple(self._log.events(time_ns, 0.0, polarity, last=True))
