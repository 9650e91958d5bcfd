"""Search sums of spectra for the ions that the list lacks.

The extractor's running sum skips spectra and dilutes a plume. So ions that rise are sought in short sums of
every spectrum. Ions that are always there are sought in the steady sum, which adds up the short sums of
the last few minutes. An ion has risen if it is significantly above twice what the steady sum predicts.

Limits for which no reason is given are empirical.
"""

import math
from collections.abc import Sequence

import numpy as np

from ptrstream.extract.tof._kernels.dead_time import correct_all
from ptrstream.extract.tof._kernels.sums import sum_blocks
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.extract.unlisted.listed_model import ExtractionModel
from ptrstream.extract.unlisted.log import MAX_IONS_PER_EVENT, UnlistedIon, UnlistedLog
from ptrstream.extract.unlisted.residual_fit import ResidualPeak, fit_residual_peak
from ptrstream.extract.unlisted.residual_peaks import (
    ResidualCandidates,
    find_residual_peaks,
    ions_in_core,
    poisson_sigmas,
    whole_range,
)
from ptrstream.extract.unlisted.screen import find_risen_ranges
from ptrstream.extract.unlisted.short_sum import EARLY_SUMS, ClosedSum
from ptrstream.model import Floats, Ints, MassAxis, Peak

# The steady sum is halved when it holds this much time, and emptied when the axis has stretched this much.
_STEADY_SUM_S, _MAX_STRETCH = 240.0, 4e-4
# It is searched after these numbers of short sums, and then at a fixed interval.
_FIRST_STEADY_SEARCHES, _SUMS_PER_STEADY_SEARCH = (2, 4), 8

_RISE_FACTOR, _RISE_SIGMAS = 2.0, 5.0
# The bins of the screen are not centred on the peaks, so it must let a little less pass.
_SCREEN_SIGMAS = 4.7
# A few more peaks are fitted than an event holds, as some fits fail.
_MAX_FITS = MAX_IONS_PER_EVENT + 6

# A peak this far above another, and this share of it, is its 37Cl or 81Br form.
_HALOGEN_STEP_MZ, _HALOGEN_TOLERANCE_MZ, _HALOGEN_TOLERANCE_FWHM = 1.9975, 0.0005, 0.25
_MIN_HALOGEN_SHARE, _MAX_HALOGEN_SHARE = 0.15, 1.15


def is_steady_search_due(short_sums: int) -> bool:
    """Return whether the steady sum is searched after so many short sums."""
    return short_sums in _FIRST_STEADY_SEARCHES or not short_sums % _SUMS_PER_STEADY_SEARCH


class UnlistedPeakSearch:
    """Keeps the steady sum of spectra of one length, and adds the ions that it finds to a log."""

    SCRATCH = ("_short",)

    def __init__(self, length: int) -> None:
        self._short = CorrectedSpectrum.empty(length)
        self._steady = RunningSum(length)
        self._steady_s = 0.0
        self._short_sums = 0

    def search_short_sum(
        self, closed: ClosedSum, extraction: ExtractionModel, peaks: Sequence[Peak], log: UnlistedLog
    ) -> None:
        """Search a short sum for ions that have risen, then add it to the steady sum."""
        short, steady, axis = self._short, self._steady, closed.axis
        short.bad_bits[:] = closed.bad_samples
        sum_blocks(closed.raw.samples, 1.0, short.block_sums)
        correct_all(closed.raw, short)
        if steady.axis:
            log.add_risen(*self._find_risen(closed, steady.axis, extraction, peaks, log))
            if steady.axis.exponent != axis.exponent or abs(axis.a / steady.axis.a - 1) > _MAX_STRETCH:
                steady.clear()
                self._steady_s = 0.0
        steady.add_batch(short, axis)
        self._steady_s += closed.seconds
        if self._steady_s > _STEADY_SUM_S and self._short_sums > EARLY_SUMS:
            steady.fade()
            self._steady_s *= 0.5
        self._short_sums += 1

    def search_steady_sum(self, extraction: ExtractionModel, peaks: Sequence[Peak], log: UnlistedLog) -> None:
        """Search the steady sum, unless the log would not report what is found."""
        if self._steady.axis and log.wants_steady:
            candidates = find_residual_peaks(self._steady.total(), self._steady.axis, extraction)
            every = np.arange(candidates.centre.size)
            log.add_steady(*_fit_new_ions(candidates, every, extraction, peaks, log, self._steady_s, None))

    def _find_risen(
        self,
        closed: ClosedSum,
        steady_axis: MassAxis,
        extraction: ExtractionModel,
        peaks: Sequence[Peak],
        log: UnlistedLog,
    ) -> tuple[list[UnlistedIon], int]:
        short, axis, variance_to_mean = self._short, closed.axis, extraction.variance_to_mean
        time_ratio = closed.seconds / max(self._steady_s, 1e-9)
        # The prediction from the steady sum has noise of its own.
        noise_factor = math.sqrt(1.0 + time_ratio)
        ranges = whole_range(axis, short.ions.size)
        if axis.exponent == steady_axis.exponent:
            ranges = find_risen_ranges(
                short,
                int(ranges[0, 0]),
                self._steady.samples,
                index_transform(axis, steady_axis),
                time_ratio,
                extraction.peak_model.fwhm_grid,
                variance_to_mean,
                _SCREEN_SIGMAS * noise_factor,
            )
        if not ranges.size:
            return [], 0
        # From here on the sum counts as one that had no dead time, like the steady sum.
        sum_blocks(short.ions, 1.0, short.block_sums)
        short.dead_time_factors.fill(1.0)
        candidates = find_residual_peaks(short, axis, extraction, ranges)
        if not candidates.centre.size:
            return [], 0
        in_steady = steady_axis.index(axis.mz(candidates.centre))
        usual = time_ratio * ions_in_core(self._steady.total(), in_steady, candidates.fwhm)
        ions, background = candidates.ions, candidates.background
        sigmas = poisson_sigmas((ions + background) / variance_to_mean, usual / variance_to_mean)
        has_risen = (sigmas > _RISE_SIGMAS * noise_factor) & (ions > _RISE_FACTOR * (usual - background))
        risen = np.flatnonzero(has_risen)
        return _fit_new_ions(candidates, risen, extraction, peaks, log, closed.seconds, closed.span_ns)


def _fit_new_ions(
    candidates: ResidualCandidates,
    chosen: Ints,
    extraction: ExtractionModel,
    peaks: Sequence[Peak],
    log: UnlistedLog,
    seconds: float,
    span_ns: tuple[int, int] | None,
) -> tuple[list[UnlistedIon], int]:
    """Fit the strongest `chosen` candidates that were not reported yet. Also return how many are left."""
    mz = candidates.axis.mz(candidates.centre)
    fwhm_mz = candidates.axis.mz(candidates.centre + candidates.fwhm) - mz
    mz = extraction.peak_model.correction.true_mz(mz)
    chosen = chosen[~log.was_reported(mz[chosen], fwhm_mz[chosen])]
    ions = []
    for which in chosen[:_MAX_FITS].tolist():
        peak = fit_residual_peak(candidates, which, extraction)
        if peak and not _is_halogen_isotopologue(peak, candidates.ions[which], mz, candidates.ions):
            spoils = "" if peak.spoilt is None else peaks[peak.spoilt].name
            ions.append(UnlistedIon(peak, peak.ions / seconds, spoils, span_ns))
    return ions, max(chosen.size - _MAX_FITS, 0)


def _is_halogen_isotopologue(peak: ResidualPeak, ions: float, other_mz: Floats, other_ions: Floats) -> bool:
    tolerance_mz = _HALOGEN_TOLERANCE_MZ + _HALOGEN_TOLERANCE_FWHM * peak.fwhm_mz
    is_parent = np.abs(peak.mz - other_mz - _HALOGEN_STEP_MZ) < tolerance_mz
    in_ratio = (ions > _MIN_HALOGEN_SHARE * other_ions) & (ions < _MAX_HALOGEN_SHARE * other_ions)
    return bool((is_parent & in_ratio).any())
