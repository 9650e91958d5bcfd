"""Turn each time-of-flight spectrum into the count rates of the listed ions.

`TofExtractor.extract` lists the steps. Slow work, such as the search for peaks and the matrix of overlaps,
is done only now and then, on a running sum of spectra. Its result is the peak model and the windows.
"""

import copy
import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from ptrstream.config import Config
from ptrstream.extract.ion_pattern import IonPattern, build_pattern
from ptrstream.extract.rates import Rates
from ptrstream.extract.tof._kernels.sums import NO_SUM
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.fit_schedule import FitSchedule
from ptrstream.extract.tof.integrate import UsualCounts, integrate
from ptrstream.extract.tof.isotope_record import IsotopeRecord
from ptrstream.extract.tof.linearity import NO_ISOTOPE_TESTS, lay_out_isotope_tests, likely_deviations
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.mass_axis.tracker import AxisTracker, TrackedAxis
from ptrstream.extract.tof.neighbours.doubts import rates_with_doubts
from ptrstream.extract.tof.neighbours.model import Neighbours
from ptrstream.extract.tof.peaks.model import PeakModel, fit_peak_model
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.extract.tof.windows import Windows, lay_out
from ptrstream.extract.view import INTACT, IntegratedSpectrum, SpectrumView
from ptrstream.model import Flag, MassAxis, Peak, Singles, Spectrum

# Spectra are summed without alignment while their peaks stay within this distance (empirical).
_BATCH_SPAN_FWHM = 0.08
# The resolution is reported at this m/z.
_RESOLUTION_MZ = 100.0
# The distance from the centre of a peak to its apex is exact at this m/z and the one above, else linear.
_LOW_APEX_MZ = 30.0
# The spectrum of any real instrument ends between these two m/z.
_PLAUSIBLE_LAST_MZ = (10.0, 1e5)


def plausible_stored_axis(spectrum: Spectrum) -> MassAxis | None:
    """Return the stored mass axis, unless it ends the spectrum at an m/z where no instrument's does."""
    if axis := spectrum.axis:
        low, high = (axis.index(mz) for mz in _PLAUSIBLE_LAST_MZ)
        if low < spectrum.samples.size < high:
            return axis
    return None


class TofExtractor:
    """Extracts count rates for one length of spectrum, one detector and one peak list."""

    SCRATCH = ("_last",)

    def __init__(
        self, config: Config, peaks: Sequence[Peak], reagents: Collection[int], first: Spectrum
    ) -> None:
        """`reagents` are indices into `peaks`. `first` only describes the spectra: it is not extracted."""
        self._detector = Detector(config, first)
        self.notices = self._detector.notices
        self._pattern = self._apparent = build_pattern(peaks, reagents)
        self._neighbours = Neighbours(peaks, self._pattern, first.setup.polarity)
        self._usual_counts = UsualCounts.unknown(len(peaks))
        self._isotope_record = IsotopeRecord(peaks)
        self._isotope_tests = NO_ISOTOPE_TESTS
        self._library = build_library(peaks, config.mass_axis.calibrant_mz, first.setup.polarity)
        self._sum = RunningSum(first.samples.size)
        self._schedule = FitSchedule()
        self._tracker: AxisTracker | None = None
        self._axis_is_lost = False
        self._stored_axis: MassAxis | None = None
        self._model: PeakModel | None = None
        self._ions_behind_shape = 0.0
        self._windows: Windows | None = None
        self._resolution = math.nan
        self._centre_to_apex = (1.0, 0.0)
        self._last: IntegratedSpectrum | None = None

    def extract(self, spectrum: Spectrum, add_to: Singles = NO_SUM) -> Rates:
        """Return the count rates of one spectrum. Spectra must come in the order of their time.

        Args:
            add_to: (samples,) a sum to which the uncorrected ions are added on the way (see `sum_and_add`).
        """
        self._last = None
        # 1. Sum the blocks of samples, repair what the detector has spoilt, and mask what cannot be repaired.
        raw, flags = self._detector.record(spectrum, add_to)
        # 2. Follow the mass axis on the calibrants.
        tracked = self._follow_axis(raw, spectrum)
        # 3. Add the spectrum to the running sum.
        self._schedule.count_spectrum()
        if not (tracked and self._schedule.may_skip_spectrum()) and Flag.BAD_SAMPLES not in flags:
            self._add_to_sum(raw, tracked, spectrum.duration_s)
        # 4. Now and then, fit the calibrants, the peak width and the peak shape to that sum.
        period_ends = self._schedule.period_ends(spectrum)
        if period_ends or self._schedule.has_doubled(self._sum.ions) or self._needs_stored_axis(spectrum):
            raw = self._detector.learn(raw, self._sum, self._model, add_to)
            tracked = self._fit_model(raw, spectrum, tracked, period_ends)
        # 5. Correct dead time, subtract the baseline, and integrate each peak.
        return self._integrate(raw, spectrum, tracked, flags)

    def inherit(self, old: TofExtractor) -> None:
        """Take over what `old` knows of the same instrument. The next spectrum brings a new fit."""
        own = (
            "notices",
            "_pattern",
            "_apparent",
            "_neighbours",
            "_usual_counts",
            "_isotope_record",
            "_isotope_tests",
            "_library",
            "_windows",
            "_last",
        )
        vars(self).update({name: value for name, value in vars(old).items() if name not in own})
        self._schedule = copy.copy(old._schedule)
        self._schedule.ask_for_fit()

    def view(self, peaks: tuple[Peak, ...]) -> SpectrumView | None:
        """Return the last spectrum for drawing. `peaks` are those that this extractor was made with."""
        last, corrected = self._last, self._detector.corrected
        if not (last and last.intact[0] and self._model and self._windows):
            return None
        block_sums, bad_bits = corrected.block_sums.copy(), corrected.bad_bits.copy()
        return SpectrumView(last, peaks, self._model, block_sums, bad_bits, self._pattern.mz)

    def fitted(self) -> tuple[IonPattern, PeakModel, Windows, float] | None:
        """Return the listed ions, the peak model, the windows and the variance-to-mean ratio, once fitted."""
        if self._model and self._windows:
            return self._apparent, self._model, self._windows, self._variance_to_mean
        return None

    def repaired(self, spectrum: Spectrum) -> Spectrum:
        """Return the last spectrum as it was added to `add_to`: without wild samples, echo and undershoot."""
        return self._detector.repaired(spectrum)

    def last_spectrum(self) -> tuple[RawSpectrum, CorrectedSpectrum, MassAxis]:
        """Return the last spectrum, which must have had an axis. The next one overwrites its arrays."""
        assert self._last
        return self._last.raw, self._detector.corrected, self._last.centre_axis

    @property
    def _variance_to_mean(self) -> float:
        return self._detector.noise.in_baseline

    def _follow_axis(self, raw: RawSpectrum, spectrum: Spectrum) -> TrackedAxis | None:
        """Return the axis of this spectrum, or None if there are no calibrants or they are lost."""
        if self._tracker is None:
            return None
        tracked = self._tracker.follow(
            raw, self._detector.corrected, spectrum.duration_s, self._variance_to_mean
        )
        if (tracked is None) != self._axis_is_lost:
            # Spectra with and without a known axis cannot be aligned with each other.
            self._restart_sum()
            self._axis_is_lost = tracked is None
        elif tracked and tracked.widths_changed and self._schedule.may_restart():
            self._restart_sum()
            self._ions_behind_shape = 0.0
        return tracked

    def _restart_sum(self) -> None:
        self._sum.clear()
        self._schedule.note_restart()

    def _add_to_sum(self, raw: RawSpectrum, tracked: TrackedAxis | None, duration_s: float) -> None:
        # Relative to its flight time, a peak is half as wide as it is relative to its m/z.
        tolerance = _BATCH_SPAN_FWHM * 0.5 / self._resolution
        self._sum.add(raw, self._detector.corrected, tracked.axis if tracked else None, tolerance, duration_s)

    def _needs_stored_axis(self, spectrum: Spectrum) -> bool:
        """Return whether the stored axis has changed, and there are no calibrants to give a better one."""
        return self._tracker is None and plausible_stored_axis(spectrum) not in (None, self._stored_axis)

    def _fit_model(
        self, raw: RawSpectrum, spectrum: Spectrum, tracked: TrackedAxis | None, period_ends: bool
    ) -> TrackedAxis | None:
        """Fit the peak model to the running sum, and return the axis of this spectrum under the new model."""
        self._stored_axis = plausible_stored_axis(spectrum) or self._stored_axis
        earlier = self._model
        held_axis = self._tracker.axis if self._tracker and not tracked else None
        model = fit_peak_model(
            self._sum.total(),
            self._pattern,
            self._library,
            self._variance_to_mean,
            dead_samples=raw.dead_samples,
            width=earlier.width if earlier and tracked and not earlier.shape.assumed else None,
            tracked=self._sum.axis if tracked else None,
            correction=earlier.correction if earlier else None,
            hints=[axis for axis in (held_axis, self._stored_axis) if axis],
        )
        if model and model.calibrants:
            tracked = self._track_new_calibrants(model, raw, spectrum, tracked)
        if model and (model.calibrants or self._tracker is None):
            self._use_model(model, tracked, period_ends)
        elif earlier and self._windows is None:  # The peak list is new, and the fit has failed.
            self._use_model(earlier, None, period_ends)

        self._schedule.note_fit(self._sum.ions)
        if period_ends and self._schedule.has_enough_ions:
            self._sum.clear()
        elif period_ends:
            self._sum.fade()
        return tracked

    def _track_new_calibrants(
        self, model: PeakModel, raw: RawSpectrum, spectrum: Spectrum, tracked: TrackedAxis | None
    ) -> TrackedAxis | None:
        """Follow the calibrants of `model` from now on, and return the axis of this spectrum."""
        assert model.calibrants
        old_sum_axis, axis = self._sum.axis, model.axis
        self._sum.axis = axis
        if tracked is None:
            self._tracker = AxisTracker(model.calibrants, axis, None)
            corrected = self._detector.corrected
            tracked = self._tracker.follow(raw, corrected, spectrum.duration_s, self._variance_to_mean)
            self._axis_is_lost = tracked is None
            return tracked
        if old_sum_axis:
            # The fit gives the axis of the sum. This spectrum has drifted from the sum by a known amount.
            scale, offset = index_transform(old_sum_axis, tracked.axis)
            axis = MassAxis(scale * axis.a, scale * axis.b + offset, axis.exponent)
        self._tracker = AxisTracker(model.calibrants, axis, self._tracker)
        return tracked._replace(axis=axis)

    def _use_model(self, model: PeakModel, tracked: TrackedAxis | None, period_ends: bool) -> None:
        """Lay out the windows for a new peak model."""
        earlier, searches = self._model, self._sum.seconds > 0.0
        if earlier and not (
            period_ends or earlier.shape.assumed or self._sum.ions >= self._ions_behind_shape
        ):
            # A sum that has only just restarted gives a worse width and shape than the one before it.
            model = dataclasses.replace(
                earlier,
                axis=model.axis,
                calibrants=model.calibrants,
                peak_free_regions=model.peak_free_regions,
                correction=model.correction,
                found=model.found,
            )
            searches &= self._neighbours.placed is None
        else:
            self._ions_behind_shape = self._sum.ions
        self._model = model
        self._schedule.note_shape(model.shape.ions)
        self._apparent = self._pattern.moved(model.correction.apparent_mz)
        self._windows = lay_out(self._apparent, model.axis, model.width, model.shape, self._windows)
        tracking_error = tracked.error_fwhm if tracked else None
        self._neighbours.fit(
            self._apparent,
            self._windows,
            model,
            self._sum,
            searches,
            self._detector.noise,
            tracking_error,
        )
        self._lay_out_isotope_tests(model)
        self._resolution, self._centre_to_apex = _resolution_and_apex_shift(model)

    def _lay_out_isotope_tests(self, model: PeakModel) -> None:
        placed = self._neighbours.placed
        assert placed
        pattern = placed.pattern.moved(model.correction.true_mz)
        self._isotope_tests = lay_out_isotope_tests(
            self._isotope_record, pattern, model, placed.windows.flags
        )

    def _integrate(
        self, raw: RawSpectrum, spectrum: Spectrum, tracked: TrackedAxis | None, flags: Flag
    ) -> Rates:
        model, placed, listed = self._model, self._neighbours.placed, self._pattern.mz.size
        if model is None or placed is None:
            return Rates.without_axis(listed, flags)
        if tracked:
            axis = tracked.axis
        elif self._tracker:
            axis, flags = self._tracker.axis, flags | Flag.AXIS_HELD
        else:
            axis, flags = model.axis, flags | Flag.UNCALIBRATED
        instrument = {"calibrants": float(tracked.calibrants if tracked else 0)}
        if model.shape.assumed:
            flags |= Flag.SHAPE_ASSUMED
        else:
            instrument["resolution"] = self._resolution

        in_baseline, in_peaks = self._detector.noise.in_baseline, self._detector.noise.in_peaks
        a, b, duration_s = float(axis.a), float(axis.b), float(spectrum.duration_s)
        self._isotope_record.count_spectrum(duration_s)
        corrected, windows, neighbours = self._detector.corrected, placed.windows, self._neighbours
        isotope_tests = self._isotope_tests
        integrated, range_end = integrate(
            raw,
            corrected,
            model.peak_free_regions,
            windows,
            isotope_tests,
            self._usual_counts,
            a,
            b,
            in_baseline,
            in_peaks,
        )
        if tracked and not model.shape.assumed:
            noise, record = self._detector.noise, self._isotope_record
            fit_variance = neighbours.test(raw, corrected, integrated, axis, noise, duration_s, record)
            if range_end < math.inf:
                neighbours.note_nonlinear(integrated.flags[:listed] & Flag.NONLINEAR.value != 0)
            if neighbours.placed is not placed:
                self._lay_out_isotope_tests(model)
        else:
            fit_variance = np.zeros(integrated.ions.size)
        cps, cps_err, ion_flags = rates_with_doubts(
            windows, placed.expected, integrated, fit_variance, duration_s
        )
        self._detector.add_doubts(windows, axis, duration_s, cps, cps_err, ion_flags)

        reported_axis = axis
        if self._tracker:
            # The centres of peaks are steadier to follow, but an m/z is read at the apex.
            scale, offset = self._centre_to_apex
            reported_axis = MassAxis(axis.a * scale, axis.b + offset, axis.exponent)
        self._last = IntegratedSpectrum(
            INTACT,
            spectrum.time_ns,
            duration_s,
            raw,
            axis,
            reported_axis,
            in_baseline,
            placed.pattern,
            windows,
            cps,
            ion_flags,
        )
        residual_ppm = tracked.residual_ppm if tracked else math.nan
        deviations = likely_deviations(isotope_tests, range_end, cps) if range_end < math.inf else None
        return Rates(
            cps[:listed],
            cps_err[:listed],
            ion_flags[:listed],
            flags,
            reported_axis,
            residual_ppm,
            instrument,
            deviations,
        )


def _resolution_and_apex_shift(model: PeakModel) -> tuple[float, tuple[float, float]]:
    """Return the resolution, and the factor on a and the term on b that move the axis to the peaks' apex."""
    axis = model.axis
    flight = axis.a * np.array([_LOW_APEX_MZ, _RESOLUTION_MZ]) ** axis.exponent
    fwhm = model.width.fwhm(flight)
    resolution = axis.exponent * float(flight[1] / fwhm[1]) / model.shape.fwhm
    shift = model.shape.apex * fwhm
    stretch = float((shift[1] - shift[0]) / (flight[1] - flight[0]))
    return resolution, (1.0 + stretch, float(shift[0] - stretch * flight[0]))
