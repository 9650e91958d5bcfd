"""A spectrum with the windows, baseline and peaks that gave its numbers, for a person to look at.

A view shares nothing that the engine changes, so it can be drawn on any thread.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import measure_baseline
from ptrstream.extract.tof.counts import BLOCK, MISSING, BadSampleMask, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.dead_time import correct_all
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import FlagBits, Floats, Ints, Mask, MassAxis, Peak, Singles

INTACT = np.ones(1)
_VALUES_AT_ONCE = 200_000


class Integrated(NamedTuple):
    """What an extractor keeps of its last spectrum. A saved state has zeros in place of the arrays."""

    intact: Floats
    time_ns: int
    duration_s: float
    recorded: RawSpectrum
    centre_axis: MassAxis
    """The axis that the windows were laid on."""
    axis: MassAxis
    """The one that is reported, which reads a peak at its apex."""
    unit: float
    cps: Singles
    ion_flags: FlagBits


@dataclass(frozen=True, eq=False)
class SpectrumView:
    """Heights are counts per second in a sample. Arrays per peak follow `peaks`."""

    last: Integrated
    peaks: tuple[Peak, ...]
    pattern: IonPattern
    lesson: PeakModel
    windows: Windows
    block_sums: Singles
    marks: BadSampleMask

    @cached_property
    def signal(self) -> Singles:
        """After dead time; NaN where nothing was recorded."""
        counts = self._counts()
        recorded = self.last.recorded._replace(filled=np.zeros_like(self.marks))
        correct_all(recorded, counts)
        counts.ions[np.repeat(self.marks & MISSING != 0, BLOCK)] = np.nan
        return counts.ions / np.float32(self.last.duration_s)

    def baseline(self, samples: Ints) -> Floats:
        last, axis = self.last, self.last.centre_axis
        dead_share = last.recorded.dead / last.recorded.extractions if last.recorded.extractions else 0.0
        position, level, _ = measure_baseline(
            self._counts(), self.lesson.gaps, float(axis.a), float(axis.b), last.unit, dead_share
        )
        if not position.size:
            return np.zeros(samples.size)
        return np.asarray(np.interp(samples, position, level) / last.duration_s)

    @cached_property
    def edges(self) -> Floats:
        """The low and the high m/z of each peak's window; NaN for one that has none of its own."""
        edges, axis = np.full((2, len(self.peaks)), np.nan), self.last.centre_axis
        roots = np.stack([self.windows.low, self.windows.high])
        edges[:, self.windows.peak] = self.last.axis.mz(axis.a * roots + axis.b)
        return edges

    @cached_property
    def fit(self) -> Floats:
        """All ions with their isotopologues, in each sample, without the baseline."""
        return self._draw(np.isfinite(self._line_cps), 0, self.marks.size * BLOCK)

    def curve(self, peak: int, first: int, stop: int) -> Floats | None:
        """One ion's own line from sample `first` to `stop`; None where no shape was fitted."""
        own = (self.pattern.line_peak == peak) & (self.pattern.line_mz == self.pattern.mz[peak])
        own &= np.isfinite(self._line_cps)
        return self._draw(own, first, stop) if own.any() else None

    def _counts(self) -> CorrectedSpectrum:
        blocks = self.marks.size
        ions, boost = np.zeros(blocks * BLOCK, np.float32), np.ones(blocks, np.float32)
        return CorrectedSpectrum(ions, self.block_sums, boost, self.marks.copy())

    @cached_property
    def _line_cps(self) -> Floats:
        """As `overlap.lay_out` has it: ions in one window share its rate, and one lends it isotopologues."""
        pattern, windows = self.pattern, self.windows
        carriers = windows.peak[: windows.band.shape[0]]
        carried = np.full(pattern.mz.size, np.nan)
        carried[carriers] = self.last.cps[carriers]
        shared = carried.copy()
        merged = np.flatnonzero(windows.flags)
        roots = pattern.mz[merged] ** self.last.centre_axis.exponent
        group = np.maximum(np.searchsorted(windows.low[: carriers.size], roots, "right") - 1, 0)
        shared[merged] = carried[carriers[group]] / np.bincount(group)[group]
        own = pattern.line_mz == pattern.mz[pattern.line_peak]
        return np.where(own, shared[pattern.line_peak], carried[pattern.line_peak] * pattern.line_abundance)

    def _draw(self, lines: Mask, first: int, stop: int) -> Floats:
        axis, cumulative = self.last.centre_axis, self.lesson.shape.cumulative
        centre, cps = axis.index(self.pattern.line_mz[lines]), self._line_cps[lines]
        fwhm = self.lesson.width.fwhm(centre - axis.b)
        low = np.clip(centre + KNOTS[0] * fwhm, first, stop).astype(np.int64)
        sizes = np.clip(centre + KNOTS[-1] * fwhm + 2.0, first, stop).astype(np.int64) - low
        total = np.zeros(stop - first)
        for part in np.array_split(np.arange(sizes.size), 1 + int(sizes.sum()) // _VALUES_AT_ONCE):
            line = np.repeat(part, sizes[part])
            samples = low[line] + np.arange(line.size) - np.searchsorted(line, line)
            before, after = (
                np.interp((samples + edge - centre[line]) / fwhm[line], KNOTS, cumulative)
                for edge in (-0.5, 0.5)
            )
            total += np.bincount(samples - first, cps[line] * (after - before), total.size)
        return total


@dataclass(frozen=True, eq=False)
class PointView:
    """A spectrum that is a list of points. Heights are intensities. Arrays per peak follow `peaks`."""

    time_ns: int
    spectra: int
    """How many it is the mean of."""
    chemistry: str
    sticks: tuple[Floats, Floats]
    """The m/z and the height of every peak that was found, noise included."""
    profile: tuple[Floats, Floats] | None
    """The points that those were found in, where it is one spectrum that has them."""
    threshold: tuple[Floats, Floats]
    """The height up to which a peak counts as noise, along m/z. Empty where it is unknown."""
    peaks: tuple[Peak, ...]
    mz: Floats
    edges: Floats
    """The low and the high m/z between which each is sought."""
    centre: Floats
    """Where each was found; NaN if nowhere, or if it is a sum."""
    fwhm: Floats
    height: Floats
    ion_flags: FlagBits
    beside: tuple[PointView, ...] = ()
    """The spectra of other chemistries that are measured at the same time."""

    def curve(self, peak: int, mz: Floats) -> Floats:
        """The Gaussian of a peak that has a centre."""
        return np.asarray(self.height[peak] * 0.5 ** (2 * (mz - self.centre[peak]) / self.fwhm[peak]) ** 2)


View = SpectrumView | PointView
