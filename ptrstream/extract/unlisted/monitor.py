"""What is read from the spectra for events alone: the peak shape, and the ions that the list lacks."""

from __future__ import annotations

from collections.abc import Sequence

from ptrstream.extract.rates import Rates
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.peaks.shape_record import ShapeRecord
from ptrstream.extract.unlisted.listed_model import Known
from ptrstream.extract.unlisted.log import UnlistedLog
from ptrstream.extract.unlisted.search import UnlistedPeakSearch, is_steady_due
from ptrstream.extract.unlisted.short_sum import ShortSum, Summed
from ptrstream.extract.unlisted.task import SearchTask
from ptrstream.model import Event, Flag, Peak, Singles, Spectrum

# Without a sure axis and shape, a listed ion would pass for an unlisted one.
_UNFIT = (Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS | Flag.SHAPE_ASSUMED | Flag.BAD_SAMPLES).value


class SpectrumMonitor:
    def __init__(self) -> None:
        self._shape = ShapeRecord()
        self._log = UnlistedLog()
        self._lookout: UnlistedPeakSearch | None = None
        self._sum = ShortSum()
        self._steady_due = False
        self._last: tuple[Known, Sequence[Peak], int, int] | None = None

    def forget_spectra(self) -> None:
        """For another detector."""
        self._lookout, self._sum, self._steady_due = None, ShortSum(), False

    @property
    def open_sum(self) -> Singles:
        """For `Extractor.extract`, which must put each spectrum onto it before `take`."""
        return self._sum.ions

    def take(
        self, extractor: TofExtractor, spectrum: Spectrum, rates: Rates, peaks: Sequence[Peak], unlisted: bool
    ) -> tuple[tuple[Event, ...], SearchTask | None]:
        """The events of the shape, and the search for ions, which needs neither extractor nor spectrum."""
        time_ns, duration_s, polarity = spectrum.time_ns, float(spectrum.duration_s), spectrum.setup.polarity
        if (learnt := extractor.learnt()) is None:
            self._sum.take_back(spectrum)
            return (), None
        known = Known(*learnt)
        events = self._shape.take(known.lesson, rates.instrument.get("resolution", 0.0), time_ns, duration_s)
        if not unlisted:
            self.forget_spectra()
            return events, None
        self._last = known, peaks, time_ns, polarity
        sums: list[Summed] = []
        steady = False
        if int(rates.flags) & _UNFIT:
            self._sum.take_back(spectrum)
        else:
            self._lookout = self._lookout or UnlistedPeakSearch(spectrum.samples.size)
            span_ns = time_ns, time_ns + max(round(duration_s * 1e9), 1)
            sums, steady = self._add(extractor, spectrum, span_ns, known)
        lookout, log = self._lookout, self._log

        def look() -> tuple[Event, ...]:
            while lookout and sums:
                lookout.look(sums.pop(0), known, peaks, log)
            if lookout and steady:
                lookout.look_at_steady(known, peaks, log)
            return tuple(log.events(time_ns, duration_s, polarity))

        return events, SearchTask(look, sum(summed.recorded.samples.nbytes for summed in sums))

    def _add(
        self, extractor: TofExtractor, spectrum: Spectrum, span_ns: tuple[int, int], known: Known
    ) -> tuple[list[Summed], bool]:
        """The sums to look at now, and whether to look at the steady one."""
        recorded, counts, axis = extractor.last_spectrum()
        sums = []
        if self._sum.has_jumped(axis):
            self._sum.take_back(spectrum)
            sums = self._sum.hand_out()
        self._sum.keep(recorded, counts, axis, span_ns, known.lesson.width)
        full = self._sum.is_full
        sums += self._sum.hand_out() if full else []
        due = is_steady_due(self._sum.handed_out) if sums else self._steady_due
        # On a spectrum of its own, so that no one spectrum waits for both.
        self._steady_due = due and full
        return sums, due and not full

    def finish(self) -> tuple[Event, ...]:
        """At the end of the data: what rose in the last spectra."""
        if not (self._lookout and self._last):
            return ()
        known, peaks, time_ns, polarity = self._last
        for summed in self._sum.hand_out():
            self._lookout.look(summed, known, peaks, self._log)
        return tuple(self._log.events(time_ns, 0.0, polarity, last=True))
