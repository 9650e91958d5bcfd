"""Keep the nuisance peaks up to date, from the running sum and from the regions that are watched.

Limits for which no reason is given are empirical.
"""

from collections.abc import Sequence

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import Baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.integrate import Integrated
from ptrstream.extract.tof.isotope_record import IsotopeRecord
from ptrstream.extract.tof.neighbours.known import (
    LIGHTEST_ORGANIC_MZ,
    KnownPeaks,
    ListFacts,
    known_peaks,
    one_carbon_13_lower,
    width_at,
)
from ptrstream.extract.tof.neighbours.local_fit import REACH_FWHM
from ptrstream.extract.tof.neighbours.peak_table import (
    NO_PEAKS,
    ListedLines,
    PeakTable,
    joined,
    rows_of,
    with_room,
)
from ptrstream.extract.tof.neighbours.placing import PlacedPeaks, place_peaks
from ptrstream.extract.tof.neighbours.regions import bin_regions
from ptrstream.extract.tof.neighbours.search import SummedRegions, search_regions
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable, tabulate_shape
from ptrstream.extract.tof.neighbours.shape_test import Misfits, find_suspects
from ptrstream.extract.tof.neighbours.steady import regions_of_sum
from ptrstream.extract.tof.neighbours.suspects import fit_suspects
from ptrstream.extract.tof.neighbours.watch import WatchedRegions
from ptrstream.extract.tof.noise import DetectorNoise
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.running_sum import RunningSum
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Floats, Ints, Mask, MassAxis, Peak

# There are at most so many nuisance peaks for each listed one, and so many more.
_MOST_PER_LISTED_PEAK, _MOST_BESIDES = 2, 200
# A peak that a watched region has shown is kept for so many spectra, even if the running sum hides it.
_KEPT_SPECTRA = 64
# The running sum may hold a spectrum for about so many more.
_DISTORTED_SPECTRA = 600
# A watched region brings a new layout if it has moved a peak by this share of its error, or has halved that.
_NOTABLE_MOVE_SIGMAS, _LEAST_MOVE_FWHM, _NOTABLE_ERROR_RATIO = 1.0, 0.01, 0.6
# A layout takes milliseconds. So one is earned every so many spectra, and only so many can be saved up.
_SPECTRA_PER_LAYOUT, _MOST_SAVED_LAYOUTS = 12, 8


class Neighbours:
    """The peaks around those of one list. `placed` is None until the first `fit`."""

    def __init__(self, peaks: Sequence[Peak], pattern: IonPattern, polarity: int) -> None:
        self._facts = ListFacts.of(peaks, pattern, polarity)
        self.placed: PlacedPeaks | None = None
        self._misfits = Misfits.empty(len(peaks))
        self._known: KnownPeaks | None = None
        self._shape: ShapeTable | None = None
        self._placement = np.zeros((len(peaks) + self._facts.common_mz.size, 6))
        self._nuisance = NO_PEAKS
        self._kept_until: Ints = np.zeros(0, np.int64)
        self._watched = WatchedRegions(self._placement.shape[0])
        self._distorted_until = np.zeros(len(peaks), np.int64)
        self._tracking_error = 0.0
        self._spectra = 0
        self._earned_spectra = _SPECTRA_PER_LAYOUT * _MOST_SAVED_LAYOUTS

    def fit(
        self,
        pattern: IonPattern,
        windows: Windows,
        model: PeakModel,
        running_sum: RunningSum,
        searches: bool,
        noise: DetectorNoise,
        tracking_error: float | None,
    ) -> None:
        """Take a new peak model into use, and search the running sum that it was fitted to.

        Args:
            pattern, windows: the listed ions where the power law puts them, and their windows.
            searches: whether to search the sum. One that has only just restarted would lose weak peaks.
            tracking_error: the counting error of a spectrum's axis in widths, or None without calibrants.
        """
        if searches or self._shape is None:
            self._shape = tabulate_shape(model, running_sum.total(), noise.in_peaks)
        earlier, shape = self._known, self._shape
        known = self._known = known_peaks(self._facts, pattern, windows, model, shape.width_error)
        self._tracking_error = tracking_error or 0.0
        if tracking_error is None or model.shape.assumed:
            # Without a sure axis and shape, a listed ion would pass for its own neighbour.
            self._keep(np.zeros(0, np.int64))
            self._placement.fill(0.0)
            self._watched.close_all()
        else:
            if earlier:
                self._follow_model(earlier.model, model)
            if searches:
                self._search_sum(known, running_sum, noise)
        self._lay_out()

    def test(
        self,
        raw: RawSpectrum,
        corrected: CorrectedSpectrum,
        spectrum: Integrated,
        axis: MassAxis,
        noise: DetectorNoise,
        duration_s: float,
        record: IsotopeRecord,
    ) -> Floats:
        """Test the shapes in one spectrum, and correct or flag its values in place. This may change `placed`.

        Returns:
            (peaks,) the whole variance of each value that a fit has replaced, and 0 for the others.
        """
        assert self.placed
        _, _, table, lines, shape, expected, parents = self.placed
        a, b, misfits, fit_variance = (
            float(axis.a),
            float(axis.b),
            self._misfits,
            np.zeros(spectrum.ions.size),
        )
        suspects = find_suspects(
            raw,
            corrected,
            spectrum,
            expected,
            parents,
            misfits,
            a,
            b,
            noise.in_peaks,
            noise.electronic_variance,
            LIGHTEST_ORGANIC_MZ**axis.exponent,
        )
        if suspects.peak.size:
            centre, fwhm = a * suspects.x + b, a * suspects.fwhm
            bins = bin_regions(
                raw, corrected, spectrum.baseline, centre, fwhm, noise.in_peaks, noise.electronic_variance
            )
            flags, ratios = spectrum.flags.copy(), record.wrong_ratios()
            fit_suspects(
                suspects,
                bins,
                table,
                lines,
                shape,
                noise.in_peaks,
                duration_s,
                spectrum,
                fit_variance,
                misfits,
                ratios,
            )
            if (is_cleared := flags & ~spectrum.flags).any():
                record.forget(is_cleared != 0)
        self._watch(raw, corrected, spectrum.baseline, axis, spectrum.ions, noise, duration_s)
        return fit_variance

    def note_nonlinear(self, listed: Mask) -> None:
        """Remember that these peaks have left the detector's range, which distorts them in the sum."""
        self._distorted_until[listed] = self._spectra + _DISTORTED_SPECTRA

    def _watch(
        self,
        raw: RawSpectrum,
        corrected: CorrectedSpectrum,
        baseline: Baseline,
        axis: MassAxis,
        ions: Floats,
        noise: DetectorNoise,
        duration_s: float,
    ) -> None:
        """Add a spectrum that has been tested to the watched regions, and search those that are due."""
        self._spectra += 1
        self._earned_spectra = min(self._earned_spectra + 1, _SPECTRA_PER_LAYOUT * _MOST_SAVED_LAYOUTS)
        watched, placed, known = self._watched, self.placed, self._known
        assert placed and known
        if self._misfits.needs_watch.any():
            self._open_watches(placed.table, known.model)
        if not watched.peak.size:
            return
        centre, fwhm = axis.a * watched.x + axis.b, axis.a * watched.fwhm
        bins = bin_regions(raw, corrected, baseline, centre, fwhm, noise.in_peaks, noise.electronic_variance)
        watched.add(bins, ions, duration_s)
        if (
            self._earned_spectra >= _SPECTRA_PER_LAYOUT
            and (due := watched.due()).size
            and self._search_watched(due, placed, known.model, noise)
        ):
            self._earned_spectra -= _SPECTRA_PER_LAYOUT
            self._lay_out()

    def _open_watches(self, table: PeakTable, model: PeakModel) -> None:
        peaks = self._watched.without_watch(np.flatnonzero(self._misfits.needs_watch))
        if peaks.size:
            own_x, both = table.x[peaks], np.concatenate([peaks, peaks])
            x = np.concatenate([one_carbon_13_lower(model, own_x), own_x])
            self._watched.open(both, x, width_at(model, x), self._misfits.is_urgent[both])
        self._misfits.forget(peaks)

    def _follow_model(self, earlier: PeakModel, model: PeakModel) -> None:
        """Move the nuisance peaks, so that they keep their true m/z on the axis of a new model."""
        if earlier.axis.exponent != model.axis.exponent:
            self._watched.close_all()

        def moved(x: Floats) -> Floats:
            true_mz = earlier.correction.true_mz(x ** (1.0 / earlier.axis.exponent))
            return model.correction.apparent_mz(true_mz) ** model.axis.exponent

        nuisance = self._nuisance
        self._nuisance = nuisance._replace(x=moved(nuisance.x), carbon_13_x=moved(nuisance.carbon_13_x))

    def _search_sum(
        self,
        known: KnownPeaks,
        running_sum: RunningSum,
        noise: DetectorNoise,
    ) -> None:
        table = joined(known.table, self._nuisance._replace(stretch=np.zeros(self._nuisance.x.size)))
        regions = regions_of_sum(known, table, running_sum, noise, self._distorted_until > self._spectra)
        self._placement.fill(0.0)
        is_seen = self._search(regions, table, known.lines, noise, self._placement)
        self._keep(np.flatnonzero(is_seen | (self._kept_until > self._spectra)))

    def _search_watched(self, due: Ints, placed: PlacedPeaks, model: PeakModel, noise: DetectorNoise) -> bool:
        """Return whether the nuisance peaks have changed so much that they need a new layout."""
        watched, before, unused = self._watched, self._nuisance, np.empty_like(self._placement)
        x, fwhm = watched.x[due], watched.fwhm[due]
        regions = SummedRegions(
            x, fwhm, watched.peak[due], watched.bins[due], watched.seconds[due], watched.areas[due]
        )
        is_seen = self._search(regions, placed.table, placed.lines, noise, unused)
        distance = np.abs(self._nuisance.x[is_seen] - x[:, None])
        watched.note_search(due, (distance < REACH_FWHM * fwhm[:, None]).any(axis=1))
        self._kept_until[is_seen] = self._spectra + _KEPT_SPECTRA
        after = self._nuisance
        if after.x.size > before.x.size:
            return True
        move = np.abs(after.x - before.x) / width_at(model, before.x)
        has_moved = move > _LEAST_MOVE_FWHM + _NOTABLE_MOVE_SIGMAS * after.place_error
        is_surer = after.place_error + _LEAST_MOVE_FWHM < _NOTABLE_ERROR_RATIO * before.place_error
        if (is_seen & (has_moved | is_surer)).any():
            return True
        self._nuisance = before
        return False

    def _search(
        self,
        regions: SummedRegions,
        table: PeakTable,
        lines: ListedLines,
        noise: DetectorNoise,
        placement: Floats,
    ) -> Mask:
        """Search `regions`, take the nuisance peaks from the outcome, and return which of them were seen."""
        assert self._known and self._shape
        shape, exponent, old = self._shape, self._known.model.axis.exponent, self._nuisance.x.size
        first = table.x.size - old
        room = min(4 * regions.x.size, _MOST_PER_LISTED_PEAK * lines.listed + _MOST_BESIDES - old)
        table = with_room(table, room)
        regions = regions._replace(
            areas=np.concatenate([regions.areas, np.zeros((len(regions.areas), room))], axis=1)
        )
        is_seen = np.zeros(table.x.size, np.bool_)
        used = search_regions(
            regions, table, first + old, lines, shape, exponent, noise.in_peaks, is_seen, placement
        )
        self._nuisance = rows_of(table, np.arange(first, used))
        added = used - first - old
        self._kept_until = np.concatenate([self._kept_until, np.zeros(added, np.int64)])
        self._watched.keep_peaks(np.arange(first + old), added)
        return is_seen[first:used]

    def _keep(self, rows: Ints) -> None:
        """Drop all nuisance peaks but these."""
        first = self._placement.shape[0]
        self._nuisance, self._kept_until = rows_of(self._nuisance, rows), self._kept_until[rows]
        self._watched.keep_peaks(np.concatenate([np.arange(first), first + rows]), 0)

    def _lay_out(self) -> None:
        assert self._known and self._shape
        self.placed = place_peaks(
            self._known, self._placement, self._nuisance, self._shape, self._tracking_error
        )
