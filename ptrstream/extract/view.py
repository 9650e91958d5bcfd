"""Show a spectrum with the windows, the baseline and the peaks that gave its numbers.

A view shares nothing that the engine changes, so it can be drawn on any thread.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof._kernels.dead_time import correct_all
from ptrstream.extract.tof.baseline import measure_baseline
from ptrstream.extract.tof.counts import BLOCK, MISSING, BadSampleMask, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.dead_time import loss_per_count
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import FlagBits, Floats, Ints, Mask, MassAxis, Peak, Singles

INTACT = np.ones(1)
"""Keep this beside arrays that a checkpoint does not save. After a restart it reads 0, as they do."""

# Peaks are drawn in parts of about this many samples, which limits the memory.
_SAMPLES_AT_ONCE = 200_000


class IntegratedSpectrum(NamedTuple):
    """What a TOF extractor keeps of its last spectrum."""

    intact: Floats
    """See `INTACT`."""
    time_ns: int
    duration_s: float
    raw: RawSpectrum
    centre_axis: MassAxis
    """The axis that the windows were placed with. It puts an m/z at the centre of its peak."""
    axis: MassAxis
    """The axis that is reported. It puts an m/z at the apex of its peak."""
    variance_to_mean: float
    pattern: IonPattern
    """The listed peaks, and after them those that are fitted without being listed."""
    windows: Windows
    cps: Singles
    ion_flags: FlagBits


@dataclass(frozen=True, eq=False)
class SpectrumView:
    """A TOF spectrum for drawing. Heights are counts per second in a sample, and peaks follow `peaks`."""

    last: IntegratedSpectrum
    peaks: tuple[Peak, ...]
    model: PeakModel
    block_sums: Singles
    bad_bits: BadSampleMask
    listed_mz: Floats
    """The m/z of each of `peaks`. `last.pattern` has the places where they were found."""

    @cached_property
    def signal(self) -> Singles:
        """(samples,) the heights, corrected for dead time. They are NaN where nothing was recorded."""
        corrected = self._new_spectrum()
        correct_all(self.last.raw._replace(is_corrected=np.zeros_like(self.bad_bits)), corrected)
        corrected.ions[np.repeat(self.bad_bits & MISSING != 0, BLOCK)] = np.nan
        return corrected.ions / np.float32(self.last.duration_s)

    def baseline(self, samples: Ints) -> Floats:
        """Return the height of the baseline at the sample indices `samples`."""
        last, axis = self.last, self.last.centre_axis
        loss = loss_per_count(last.raw.dead_samples, last.raw.extractions)
        position, level, _ = measure_baseline(
            self._new_spectrum(),
            self.model.peak_free_regions,
            float(axis.a),
            float(axis.b),
            last.variance_to_mean,
            loss,
        )
        if not position.size:
            return np.zeros(samples.size)
        return np.asarray(np.interp(samples, position, level) / last.duration_s)

    @cached_property
    def edges(self) -> Floats:
        """(2, peaks) the low and the high m/z of each window. A peak without its own window has NaN."""
        edges, axis = np.full((2, self.last.pattern.mz.size), np.nan), self.last.centre_axis
        positions = axis.a * np.stack([self.last.windows.low, self.last.windows.high]) + axis.b
        edges[:, self.last.windows.peak] = self.last.axis.mz(positions)
        return edges

    @cached_property
    def fit(self) -> Floats:
        """(samples,) the heights of all ions with their isotopologues, without the baseline."""
        return self._draw(np.isfinite(self._line_cps), 0, self.bad_bits.size * BLOCK)

    def curve(self, peak: int, first: int, stop: int) -> Floats | None:
        """Return the heights of one ion from sample `first` up to `stop`, or None if it has no peak shape."""
        own = (
            (self.last.pattern.line_peak == peak)
            & self.last.pattern.is_main_line
            & np.isfinite(self._line_cps)
        )
        return self._draw(own, first, stop) if own.any() else None

    def _new_spectrum(self) -> CorrectedSpectrum:
        """Return the spectrum with its block sums, and with no sample corrected yet."""
        blocks = self.bad_bits.size
        ions, factors = np.zeros(blocks * BLOCK, np.float32), np.ones(blocks, np.float32)
        return CorrectedSpectrum(ions, self.block_sums, factors, self.bad_bits.copy())

    @cached_property
    def _line_cps(self) -> Floats:
        """(lines,) the count rate of each line, or NaN for a plain sum.

        As in `windows.lay_out`, merged ions share their rate equally, and have the isotopologues of the one
        that carries it.
        """
        pattern, windows = self.last.pattern, self.last.windows
        carriers = windows.peak[: windows.band.shape[0]]
        carried = np.full(pattern.mz.size, np.nan)
        carried[carriers] = self.last.cps[carriers]
        merged = np.flatnonzero(windows.flags)
        x = pattern.mz[merged] ** self.last.centre_axis.exponent
        window = np.maximum(np.searchsorted(windows.low[: carriers.size], x, "right") - 1, 0)
        shared = carried.copy()
        shared[merged] = carried[carriers[window]] / np.bincount(window)[window]
        isotopologue = carried[pattern.line_peak] * pattern.line_abundance
        return np.where(pattern.is_main_line, shared[pattern.line_peak], isotopologue)

    def _draw(self, lines: Mask, first: int, stop: int) -> Floats:
        """Return the summed heights of the chosen `lines`, from sample `first` up to `stop`."""
        axis, cumulative = self.last.centre_axis, self.model.shape.cumulative
        centre, cps = axis.index(self.last.pattern.line_mz[lines]), self._line_cps[lines]
        fwhm = self.model.width.fwhm(centre - axis.b) * (1.0 + self.last.pattern.line_stretch[lines])
        starts = np.clip(centre + KNOTS[0] * fwhm, first, stop).astype(np.int64)
        lengths = np.clip(centre + KNOTS[-1] * fwhm + 2.0, first, stop).astype(np.int64) - starts
        total = np.zeros(stop - first)
        for part in np.array_split(np.arange(lengths.size), 1 + int(lengths.sum()) // _SAMPLES_AT_ONCE):
            # These two have one entry for each sample of each line.
            line = np.repeat(part, lengths[part])
            samples = starts[line] + np.arange(line.size) - np.searchsorted(line, line)
            before, after = (
                np.interp((samples + edge - centre[line]) / fwhm[line], KNOTS, cumulative)
                for edge in (-0.5, 0.5)
            )
            total += np.bincount(samples - first, cps[line] * (after - before), total.size)
        return total


@dataclass(frozen=True, eq=False)
class PointView:
    """An Orbitrap spectrum for drawing, as a list of points. Heights are intensities.

    The arrays from `mz` to `ion_flags` have one value for each of `peaks`.
    """

    time_ns: int
    spectra: int
    """The number of spectra that this is the mean of."""
    chemistry: str
    sticks: tuple[Floats, Floats]
    """The m/z and the height of every peak that was found, noise included."""
    profile: tuple[Floats, Floats] | None
    """The m/z and the height of the profile points, if this is a single spectrum that has them."""
    threshold: tuple[Floats, Floats]
    """Points of m/z and the height up to which a peak counts as noise. They are empty if that is unknown."""
    peaks: tuple[Peak, ...]
    mz: Floats
    edges: Floats
    """(2, peaks) the low and the high m/z between which each peak is searched for."""
    centre: Floats
    """The m/z where each peak was found. It is NaN if it was not found, or if it is a plain sum."""
    fwhm: Floats
    height: Floats
    ion_flags: FlagBits
    beside: tuple[PointView, ...] = ()
    """The spectra of other chemistries that are measured at the same time."""

    def curve(self, peak: int, mz: Floats) -> Floats:
        """Return the heights at `mz` of the Gaussian of a peak that has a centre."""
        return np.asarray(self.height[peak] * 0.5 ** (2 * (mz - self.centre[peak]) / self.fwhm[peak]) ** 2)


View = SpectrumView | PointView
