"""The steps from one time-of-flight spectrum to ion signals, and when to learn from the last ones."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from ptrstream.config import Config
from ptrstream.extract.ion_pattern import IonPattern, build_pattern
from ptrstream.extract.rates import Rates
from ptrstream.extract.tof.counts import NO_SUM, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.integrate import integrate
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.mass_axis.tracker import AxisTracker, TrackedAxis
from ptrstream.extract.tof.noise import measure_variance_to_mean
from ptrstream.extract.tof.peaks.model import PeakModel, fit_peak_model
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.extract.tof.windows import Windows, lay_out
from ptrstream.extract.view import INTACT, Integrated, SpectrumView
from ptrstream.model import Flag, MassAxis, Peak, Singles, Spectrum

# A lesson is due whenever the sum has doubled, and at each multiple of a period about as long as both of
# these. Runs that start at different spectra thus come to learn from the very same ones.
_LESSON_SPECTRA = 200
_LESSON_S = 60.0
_SPECTRA_BETWEEN_RESTARTS = 8
# Once the sum has counts to spare, only every so many spectra are added to it.
_RICH_SHAPE_IONS = 3e5
_SPECTRA_BEFORE_THINNING = 32
_THINNING = 8
_BATCH_SPAN_FWHM = 0.08
_LOW_MZ, _RESOLUTION_MZ = 30.0, 100.0
# Pulse heights spread by at most their mean, which doubles the variance of an ADC's ion count.
_LARGEST_ADC_VARIANCE = 2.0
_HIGHEST_MZ = (10.0, 1e5)


def _stored(spectrum: Spectrum) -> MassAxis | None:
    """The stored axis, unless it ends the spectrum at an m/z where no instrument's does."""
    if axis := spectrum.axis:
        low, high = (axis.index(mz) for mz in _HIGHEST_MZ)
        if low < spectrum.samples.size < high:
            return axis
    return None


class TofExtractor:
    """Holds for one length of spectrum, one detector and one peak list."""

    SCRATCH = ("_last",)

    def __init__(
        self, config: Config, peaks: Sequence[Peak], reagents: Collection[int], first: Spectrum
    ) -> None:
        self._detector = Detector(config, first)
        self.notices = self._detector.notices
        self._pattern = build_pattern(peaks, reagents)
        self._library = build_library(peaks, config.mass_axis.calibrant_mz, first.setup.polarity)
        self._sum = RunningSum(first.samples.size)
        self._unit = 1.0
        self._unit_estimates = 0
        self._lesson: PeakModel | None = None
        self._windows: Windows | None = None
        self._tracker: AxisTracker | None = None
        self._lost = self._rich = False
        self._stored_axis: MassAxis | None = None
        self._studied_ions = 0.0
        self._shape_from_ions = 0.0
        self._period = math.nan
        self._spectra_in_period = self._spectra_since_restart = 0
        self._resolution = math.nan
        self._to_apex = (1.0, 0.0)
        self._last: Integrated | None = None

    def inherit(self, old: TofExtractor) -> None:
        """Keep what `old` knows of the same instrument. The next spectrum brings a new lesson."""
        own = {
            name: getattr(self, name) for name in ("_detector", "notices", "_pattern", "_library", "_windows")
        }
        vars(self).update(vars(old) | own)
        self._studied_ions, self._last = -1.0, None

    def extract(self, spectrum: Spectrum, onto: Singles = NO_SUM) -> Rates:
        """`onto` is as for `sum_and_add`."""
        self._last = None
        recorded, flags = self._detector.record(spectrum, onto)
        tracked = self._follow(recorded, spectrum)
        self._spectra_in_period += 1
        self._spectra_since_restart += 1
        thinned = tracked and self._rich and self._spectra_since_restart > _SPECTRA_BEFORE_THINNING
        if not (thinned and self._spectra_in_period % _THINNING) and Flag.BAD_SAMPLES not in flags:
            tolerance = _BATCH_SPAN_FWHM * 0.5 / self._resolution
            self._sum.add(recorded, self._detector.counts, tracked.axis if tracked else None, tolerance)
        routine = self._period_ends(spectrum)
        # While nothing better is known, the stored axis is followed wherever it goes.
        restored = self._tracker is None and _stored(spectrum) not in (None, self._stored_axis)
        if routine or restored or self._sum.ions > 1.9 * self._studied_ions:
            tracked = self._learn(recorded, spectrum, tracked, routine)
        return self._rates(recorded, spectrum, tracked, flags)

    def _period_ends(self, spectrum: Spectrum) -> bool:
        # A power of two, so that jitter in the duration does not change it.
        period_s = 2.0 ** round(math.log2(max(_LESSON_SPECTRA * spectrum.duration_s, _LESSON_S)))
        last, self._period = self._period, spectrum.time_ns * 1e-9 // period_s
        stuck_clock = self._spectra_in_period * spectrum.duration_s > 2.0 * period_s
        if not stuck_clock and (last == self._period or self._spectra_in_period < 2 * _THINNING):
            return False
        self._spectra_in_period = 0
        return True

    def view(self, peaks: tuple[Peak, ...]) -> SpectrumView | None:
        """Of the last spectrum. `peaks` are those that this extractor was made with."""
        last, counts = self._last, self._detector.counts
        if not (last and last.intact[0] and self._lesson and self._windows):
            return None
        sums, marks = counts.block_sums.copy(), counts.marks.copy()
        return SpectrumView(last, peaks, self._pattern, self._lesson, self._windows, sums, marks)

    def learnt(self) -> tuple[IonPattern, PeakModel, Windows, float] | None:
        """The last is the variance of a count over its size."""
        if self._lesson and self._windows:
            return self._pattern, self._lesson, self._windows, self._unit
        return None

    def last_spectrum(self) -> tuple[RawSpectrum, CorrectedSpectrum, MassAxis]:
        """It must have had an axis. The counts hold until the next one."""
        assert self._last
        return self._last.recorded, self._detector.counts, self._last.centre_axis

    def _follow(self, recorded: RawSpectrum, spectrum: Spectrum) -> TrackedAxis | None:
        if self._tracker is None:
            return None
        tracked = self._tracker.follow(recorded, self._detector.counts, spectrum.duration_s, self._unit)
        if (tracked is None) != self._lost:
            # Spectra with and without a known axis cannot be aligned with each other.
            self._restart_sum()
            self._lost = tracked is None
        elif tracked and tracked.widths_changed and self._spectra_since_restart >= _SPECTRA_BETWEEN_RESTARTS:
            self._restart_sum()
            self._shape_from_ions = 0.0
        return tracked

    def _restart_sum(self) -> None:
        self._sum.clear()
        self._studied_ions = 0.0
        self._spectra_since_restart = 0

    def _learn(
        self, recorded: RawSpectrum, spectrum: Spectrum, tracked: TrackedAxis | None, routine: bool
    ) -> TrackedAxis | None:
        self._measure_noise(recorded)
        self._stored_axis = _stored(spectrum) or self._stored_axis
        earlier, tracker = self._lesson, self._tracker
        sum_axis = self._sum.axis if tracked else None
        held = tracker.axis if tracker and not tracked else None
        lesson = fit_peak_model(
            self._sum.total(),
            self._pattern,
            self._library,
            self._unit,
            dead=recorded.dead,
            width=earlier.width if earlier and tracked and not earlier.shape.assumed else None,
            tracked=sum_axis,
            hints=[axis for axis in (held, self._stored_axis) if axis],
        )
        if lesson and lesson.calibrants:
            axis = self._sum.axis = lesson.axis
            if tracked and sum_axis:
                scale, offset = index_transform(sum_axis, tracked.axis)
                axis = MassAxis(scale * axis.a, scale * axis.b + offset, axis.exponent)
            self._tracker = AxisTracker(lesson.calibrants, axis, tracker if tracked else None)
            if tracked:
                tracked = tracked._replace(axis=axis)
            else:
                tracked = self._tracker.follow(
                    recorded, self._detector.counts, spectrum.duration_s, self._unit
                )
                self._lost = tracked is None
        if lesson and (lesson.calibrants or tracker is None):
            self._adopt(lesson, routine)
        elif earlier and self._windows is None:
            self._adopt(earlier, routine)
        self._studied_ions = self._sum.ions
        if routine and self._rich:
            self._sum.clear()
        elif routine:
            self._sum.fade()
        return tracked

    def _adopt(self, lesson: PeakModel, routine: bool) -> None:
        earlier = self._lesson
        if earlier and not (routine or earlier.shape.assumed or self._sum.ions >= self._shape_from_ions):
            # A sum that has only just restarted knows the peaks less well than the one before it.
            lesson = dataclasses.replace(
                earlier, axis=lesson.axis, calibrants=lesson.calibrants, gaps=lesson.gaps
            )
        else:
            self._shape_from_ions = self._sum.ions
        self._lesson = lesson
        self._rich = lesson.shape.ions >= _RICH_SHAPE_IONS
        self._windows = lay_out(self._pattern, lesson.axis, lesson.width, lesson.shape, self._windows)
        axis = lesson.axis
        flight = axis.a * np.array([_LOW_MZ, _RESOLUTION_MZ]) ** axis.exponent
        fwhm = lesson.width.fwhm(flight)
        self._resolution = axis.exponent * float(flight[1] / fwhm[1]) / lesson.shape.fwhm
        shift = lesson.shape.apex * fwhm
        stretch = float((shift[1] - shift[0]) / (flight[1] - flight[0]))
        self._to_apex = (1.0 + stretch, float(shift[0] - stretch * flight[0]))

    def _measure_noise(self, recorded: RawSpectrum) -> None:
        if self._detector.counts_ions:
            return
        self._detector.correct_all(recorded)
        if (measured := measure_variance_to_mean(self._detector.counts)) is None:
            return
        if self._detector.scale_known:
            measured = max(measured, 1.0)
        self._unit_estimates = min(self._unit_estimates + 1, 10)
        self._unit += (measured - self._unit) / self._unit_estimates

    def _rates(
        self, recorded: RawSpectrum, spectrum: Spectrum, tracked: TrackedAxis | None, flags: Flag
    ) -> Rates:
        lesson, windows = self._lesson, self._windows
        if lesson is None or windows is None:
            return Rates.without_axis(self._pattern.mz.size, flags)
        instrument = {"calibrants": float(tracked.calibrants if tracked else 0)}
        if tracked:
            axis = tracked.axis
        elif self._tracker:
            axis, flags = self._tracker.axis, flags | Flag.AXIS_HELD
        else:
            axis, flags = lesson.axis, flags | Flag.UNCALIBRATED
        if lesson.shape.assumed:
            flags |= Flag.SHAPE_ASSUMED
        else:
            instrument["resolution"] = self._resolution
        unit = min(self._unit, _LARGEST_ADC_VARIANCE) if self._detector.scale_known else self._unit
        counts, duration_s = self._detector.counts, float(spectrum.duration_s)
        cps, cps_err, ion_flags = integrate(
            recorded, counts, lesson.gaps, windows, float(axis.a), float(axis.b), self._unit, unit, duration_s
        )
        centre_axis = axis
        if self._tracker:
            # Centres are the steadier to follow, but an m/z is read at the apex.
            axis = MassAxis(axis.a * self._to_apex[0], axis.b + self._to_apex[1], axis.exponent)
        residual_ppm = tracked.residual_ppm if tracked else math.nan
        self._last = Integrated(
            INTACT, spectrum.time_ns, duration_s, recorded, centre_axis, axis, self._unit, cps, ion_flags
        )
        return Rates(cps, cps_err, ion_flags, flags, axis, residual_ppm, instrument)
