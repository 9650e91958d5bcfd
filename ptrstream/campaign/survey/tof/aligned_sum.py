"""Sum every spectrum of a file, corrected for dead time and aligned against drift."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.config import Config
from ptrstream.extract.ion_pattern import build_pattern
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.mass_axis.tracker import AxisTracker
from ptrstream.extract.tof.noise import measure_variance_to_mean
from ptrstream.extract.tof.peaks.model import PeakModel, fit_peak_model
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.model import Flag, MassAxis, Peak, Spectrum

_BATCH_SPAN = 5e-6
# LongSum starts afresh at a stretch of 5e-4, which would lose what it holds.
_FARTHEST_STRETCH = 4e-4
_JUMP = 3e-5
_SEARCH_EVERY = 32
_NOISE_SPECTRA = 16
_HIGHEST_MZ = (10.0, 1e5)


class AlignedSum:
    """Spectra of one length and one detector, between two jumps of the axis."""

    def __init__(self, config: Config, first: Spectrum, known: Sequence[Peak], hint: MassAxis | None) -> None:
        self._detector = Detector(config, first)
        self._length, self._setup = first.samples.size, first.setup
        self.polarity = first.setup.polarity
        self._library = build_library(known, config.mass_axis.calibrant_mz, self.polarity)
        self._pattern = build_pattern(known or built_in_peaks(), ())
        self._sum = RunningSum(self._length)
        self._tracker: AxisTracker | None = None
        self._units: list[float] = []
        self._lost = 0
        self._next_lesson = 1
        stored = first.axis
        sane = stored and stored.index(_HIGHEST_MZ[0]) < self._length < stored.index(_HIGHEST_MZ[1])
        self.stored = stored if sane else None
        self._hints = [axis for axis in (hint, self.stored) if axis]
        self.spectra = self.aligned = 0
        self.seconds = 0.0

    @property
    def unit(self) -> float:
        """Variance over mean of a sample."""
        measured = float(np.median(self._units)) if self._units else 1.0
        return max(measured, 1.0) if self._detector.scale_known else measured

    def add(self, spectrum: Spectrum) -> bool:
        """False if the spectrum belongs in a new sum."""
        setup, own = spectrum.setup, self._setup
        if spectrum.samples.size != self._length or (setup.polarity, setup.detector, setup.recorded) != (
            own.polarity,
            own.detector,
            own.recorded,
        ):
            return False
        recorded, flags = self._detector.record(spectrum)
        if Flag.BAD_SAMPLES in flags:
            return True
        counts = self._detector.counts
        self._detector.correct_all(recorded)
        wants_noise = not self._detector.counts_ions and len(self._units) < _NOISE_SPECTRA
        if wants_noise and (unit := measure_variance_to_mean(counts)):
            self._units.append(unit)
        axis = None
        if self._tracker and self._sum.axis:
            followed = self._tracker.follow(recorded, counts, spectrum.duration_s, self.unit)
            self._lost = 0 if followed else self._lost + 1
            self.aligned += bool(followed)
            axis = self._tracker.axis
            if abs(axis.a / self._sum.axis.a - 1.0) > _FARTHEST_STRETCH or self._jumped(recorded, axis):
                return False
        self._sum.add(recorded, counts, axis, _BATCH_SPAN)
        self.spectra += 1
        self.seconds += spectrum.duration_s
        if self.spectra == self._next_lesson:
            self._next_lesson *= 4 if self._tracker else 2
            self._choose_calibrants(recorded.dead)
        return True

    def finish(self) -> tuple[CorrectedSpectrum, PeakModel]:
        """Without any axis, the lesson has a made-up one, which serves to learn widths and shape."""
        total = self._sum.total()
        made_up = MassAxis(self._length / 20.0, 0.0)
        lesson = self._study(total, 0, self._sum.axis, self._hints or [made_up])
        assert lesson
        return total, lesson

    def _study(
        self, counts: CorrectedSpectrum, dead: int, axis: MassAxis | None, hints: list[MassAxis]
    ) -> PeakModel | None:
        return fit_peak_model(
            counts, self._pattern, self._library, self.unit, dead=dead, width=None, tracked=axis, hints=hints
        )

    def _jumped(self, recorded: RawSpectrum, held: MassAxis) -> bool:
        """Calibrants also vanish when the source is off. Then the held axis is as good as any."""
        if not (self._lost and (self._lost < 3 or self._lost % _SEARCH_EVERY == 0)):
            return False
        lesson = self._study(self._detector.counts, recorded.dead, None, [held, *self._hints])
        if not (lesson and lesson.calibrants):
            return False
        mz = lesson.calibrants.mz
        return bool(
            np.median(np.abs(lesson.axis.index(mz) - held.index(mz)) / (held.index(mz) - held.b)) > _JUMP
        )

    def _choose_calibrants(self, dead: int) -> None:
        old = self._sum.axis
        lesson = self._study(self._sum.total(), dead, old, self._hints)
        if lesson and lesson.calibrants:
            axis = self._sum.axis = lesson.axis
            if self._tracker and old:
                scale, offset = index_transform(old, self._tracker.axis)
                axis = MassAxis(scale * axis.a, scale * axis.b + offset, axis.exponent)
            self._tracker = AxisTracker(lesson.calibrants, axis, self._tracker)


def aligned_sums(
    spectra: Iterable[Spectrum], config: Config, known: Sequence[Peak] = (), hint: MassAxis | None = None
) -> Iterator[AlignedSum]:
    """`known` are ions to follow besides the common ones, and `hint` is where to look for them."""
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
