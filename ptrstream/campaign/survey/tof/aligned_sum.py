"""Sum every spectrum of a file, corrected for dead time and aligned against the drift of the axis."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.config import Config
from ptrstream.extract.ion_pattern import build_pattern
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.extractor import plausible_stored_axis
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.mass_axis.tracker import AxisTracker
from ptrstream.extract.tof.peaks.model import PeakModel, fit_peak_model
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.model import Flag, MassAxis, Peak, Singles, Spectrum

# Moves of the axis, as shares of the flight time. Within the first, spectra are added without a shift.
_BATCH_TOLERANCE = 5e-6
# A jump of this size starts a new sum.
_JUMP = 3e-5
# So does this much drift. `RunningSum` would empty itself at 5e-4, and lose what it holds.
_MAX_DRIFT = 4e-4
# While the calibrants are lost, the axis is searched for in so many first spectra, and then at an interval.
_FIRST_SEARCHES, _SPECTRA_PER_SEARCH = 2, 32
# The sum is kept in at most so many parts in time. When they are used up, neighbouring parts are joined.
_MAX_PARTS = 32


class AlignedSum:
    """The sum of spectra of one length and one detector, between two jumps of the axis."""

    def __init__(self, config: Config, first: Spectrum, known: Sequence[Peak], hint: MassAxis | None) -> None:
        """`known` are ions to follow besides the common ones, and `hint` is the axis to find them on."""
        self._detector = Detector(config, first)
        self._length, self._setup = first.samples.size, first.setup
        self.polarity = first.setup.polarity
        self._library = build_library(known, config.mass_axis.calibrant_mz, self.polarity)
        self._pattern = build_pattern(known or built_in_peaks(), ())
        self._sum = RunningSum(self._length)
        self._tracker: AxisTracker | None = None
        self._spectra_lost = 0
        self._next_fit_at = 1
        self._earlier_sums: list[tuple[Singles, float]] = []
        self._spectra_per_part = 1
        self.stored_axis = plausible_stored_axis(first)
        self._hints = [axis for axis in (hint, self.stored_axis) if axis]
        self.spectra = 0
        self.aligned = 0
        """How many spectra had an axis of their own."""
        self.seconds = 0.0

    @property
    def variance_to_mean(self) -> float:
        """The variance of a sample over its mean; 1 for counted ions."""
        return self._detector.noise.in_baseline

    def add(self, spectrum: Spectrum) -> bool:
        """Add a spectrum, or skip it if it has bad samples. Return False if it belongs in a new sum."""
        if not self._is_same_detector(spectrum):
            return False
        raw, flags = self._detector.record(spectrum)
        if Flag.BAD_SAMPLES in flags:
            return True
        corrected = self._detector.corrected
        self._detector.correct_all(raw)
        axis = None
        if self._tracker and self._sum.axis:
            tracked = self._tracker.follow(raw, corrected, spectrum.duration_s, self.variance_to_mean)
            self._spectra_lost = 0 if tracked else self._spectra_lost + 1
            self.aligned += bool(tracked)
            axis = self._tracker.axis
            if abs(axis.a / self._sum.axis.a - 1.0) > _MAX_DRIFT or self._has_jumped(raw, axis):
                return False
        if self.spectra and self.spectra % self._spectra_per_part == 0:
            self._end_part()
        self._sum.add(raw, corrected, axis, _BATCH_TOLERANCE)
        self.spectra += 1
        self.seconds += spectrum.duration_s
        if self.spectra == self._next_fit_at:
            self._next_fit_at *= 4 if self._tracker else 2
            self._choose_calibrants(raw.dead_samples)
        return True

    def finish(self) -> tuple[CorrectedSpectrum, PeakModel]:
        """Return the sum and its peak model.

        If there is no axis at all, the model has a made-up one. That still serves for widths and shape.
        """
        total = self._sum.total()
        made_up = MassAxis(self._length / 20.0, 0.0)
        model = self._fit_model(total, 0, self._sum.axis, self._hints or [made_up])
        assert model
        return total, model

    def parts(self) -> Iterator[tuple[Singles, float]]:
        """Yield the ions in each sample, and the seconds, of each part of the sum in the order of time."""
        total = self._sum.total().ions
        sums = [(np.zeros_like(total), 0.0), *self._earlier_sums, (total, self.seconds)]
        for (before, start_s), (after, end_s) in itertools.pairwise(sums):
            yield after - before, end_s - start_s

    def _end_part(self) -> None:
        self._earlier_sums.append((self._sum.total().ions.copy(), self.seconds))
        if len(self._earlier_sums) == _MAX_PARTS:
            self._earlier_sums = self._earlier_sums[1::2]
            self._spectra_per_part *= 2

    def _is_same_detector(self, spectrum: Spectrum) -> bool:
        new, old = spectrum.setup, self._setup
        same_setup = (new.polarity, new.detector, new.recorded) == (old.polarity, old.detector, old.recorded)
        return same_setup and spectrum.samples.size == self._length

    def _fit_model(
        self, spectrum: CorrectedSpectrum, dead_samples: int, axis: MassAxis | None, hints: list[MassAxis]
    ) -> PeakModel | None:
        return fit_peak_model(
            spectrum,
            self._pattern,
            self._library,
            self.variance_to_mean,
            dead_samples=dead_samples,
            width=None,
            tracked=axis,
            hints=hints,
        )

    def _has_jumped(self, raw: RawSpectrum, held: MassAxis) -> bool:
        """Return whether lost calibrants are found elsewhere.

        They also vanish when the source is off. Then the held axis is as good as any.
        """
        lost = self._spectra_lost
        if not (lost and (lost <= _FIRST_SEARCHES or lost % _SPECTRA_PER_SEARCH == 0)):
            return False
        model = self._fit_model(self._detector.corrected, raw.dead_samples, None, [held, *self._hints])
        if not (model and model.calibrants):
            return False
        old, new = held.index(model.calibrants.mz), model.axis.index(model.calibrants.mz)
        return bool(np.median(np.abs(new - old) / (old - held.b)) > _JUMP)

    def _choose_calibrants(self, dead_samples: int) -> None:
        old_sum_axis = self._sum.axis
        model = self._fit_model(self._sum.total(), dead_samples, old_sum_axis, self._hints)
        if model and model.calibrants:
            axis = self._sum.axis = model.axis
            if self._tracker and old_sum_axis:
                # The last spectrum has drifted from the sum, and the tracker must go on from there.
                scale, offset = index_transform(old_sum_axis, self._tracker.axis)
                axis = MassAxis(scale * axis.a, scale * axis.b + offset, axis.exponent)
            self._tracker = AxisTracker(model.calibrants, axis, self._tracker)


def aligned_sums(
    spectra: Iterable[Spectrum], config: Config, known: Sequence[Peak] = (), hint: MassAxis | None = None
) -> Iterator[AlignedSum]:
    """Add up the spectra, and yield each sum when it ends. `known` and `hint` are as for `AlignedSum`."""
    current = None
    for spectrum in spectra:
        if current and current.add(spectrum):
            continue
        if current and current.spectra:
            yield current
        current = AlignedSum(config, spectrum, known, hint)
        current.add(spectrum)
    if current and current.spectra:
        yield current
