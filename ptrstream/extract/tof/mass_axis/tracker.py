"""Follow the mass axis from spectrum to spectrum on a short, fading sum around each calibrant."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum, bad_bits_between
from ptrstream.extract.tof.dead_time import correct_range
from ptrstream.extract.tof.mass_axis.calibrants import Calibrants
from ptrstream.extract.tof.mass_axis.fit import fit_line
from ptrstream.extract.tof.peaks.centroid import REACH_FWHM, locate, slope_and_bend, width_and_area
from ptrstream.model import Floats, Ints, MassAxis, Singles

# The sum is as short as gives the axis this counting error, in widths: about 1.5 ppm at resolution 4000.
_WANTED_ERROR = 0.006
_LARGEST_ERROR = 0.12
_LONGEST_SUM_S = 30.0


class TrackedAxis(NamedTuple):
    axis: MassAxis
    residual_ppm: float
    calibrants: int
    widths_changed: bool


class _Sums(NamedTuple):
    rows: Singles
    first: Ints
    """The sample at which each row starts."""
    spectra: Floats
    """The faded number of spectra in each row."""


class AxisTracker:
    def __init__(self, calibrants: Calibrants, axis: MassAxis, earlier: AxisTracker | None) -> None:
        """Start at `axis`. The sums of calibrants that `earlier` followed too are kept."""
        self.axis = axis
        self._calibrants = calibrants
        self._root = calibrants.mz**axis.exponent
        self._start_of_flight = axis.b
        size, half = calibrants.mz.size, math.ceil((REACH_FWHM + 1.0) * calibrants.fwhm.max()) + 2
        self._sums = _Sums(
            np.zeros((size, 2 * half + 1), np.float32), np.zeros(size, np.int64), np.zeros(size)
        )
        self._length = 1.0
        if earlier:
            self._length = earlier._length
            _, new, old = np.intersect1d(calibrants.mz, earlier._calibrants.mz, return_indices=True)
            old_half = earlier._sums.rows.shape[1] // 2
            both = min(half, old_half)
            kept = earlier._sums.rows[old, old_half - both : old_half + both + 1]
            self._sums.rows[new, half - both : half + both + 1] = kept
            self._sums.first[new] = earlier._sums.first[old] + old_half - half
            self._sums.spectra[new] = earlier._sums.spectra[old]

    def follow(
        self, recorded: RawSpectrum, counts: CorrectedSpectrum, duration_s: float, unit: float
    ) -> TrackedAxis | None:
        """Add a spectrum and fit the axis. None where the calibrants are gone or disagree."""
        fwhm, axis = self._calibrants.fwhm, self.axis
        line = (axis.a, axis.b, self._start_of_flight)
        keep = 1.0 - 1.0 / self._length
        fit, widths_changed, spectra = _step(
            self._sums, recorded, counts, self._root, fwhm, self._calibrants.floor, line, keep, unit
        )
        a, b, agreeing, present, axis_error, moved, residual = fit
        longest = max(_LONGEST_SUM_S / duration_s, 1.0)
        wanted = spectra * (axis_error / _WANTED_ERROR) ** 2 if agreeing else longest
        self._length = max(min(wanted, longest), 1.0)
        needed = max(min(2, fwhm.size), 0.6 * present, 0.4 * fwhm.size if moved > 0.3 else 0.0)
        if agreeing < needed or not axis_error < _LARGEST_ERROR:
            return None
        self.axis = MassAxis(a, b, axis.exponent)
        return TrackedAxis(self.axis, 1e6 * residual / axis.exponent, agreeing, widths_changed)


@kernel
def _step(
    sums: _Sums,
    recorded: RawSpectrum,
    counts: CorrectedSpectrum,
    root: Floats,
    fwhm: Floats,
    floor: Floats,
    line: tuple[float, float, float],
    keep: float,
    unit: float,
) -> tuple[tuple[float, float, int, int, float, float, float], bool, float]:
    expected = line[0] * root + line[1]
    reach = sums.rows.shape[1] // 2 + 1.0
    for place in expected:
        correct_range(recorded, counts, place - reach, place + reach)
    _add(sums, counts, expected, fwhm, keep, unit)
    centre, error, widths_changed = _measure(sums, expected, fwhm, unit)
    longest = 0.0
    for spectra in sums.spectra:
        longest = max(longest, spectra)
    return fit_line(root, centre, error, floor, fwhm, *line), widths_changed, longest


@kernel
def _add(
    sums: _Sums, counts: CorrectedSpectrum, expected: Floats, fwhm: Floats, keep: float, unit: float
) -> None:
    """Fade the rows and add the spectrum. Old counts are dropped where a peak has gone or jumped."""
    rows, first, spectra = sums
    length = rows.shape[1]
    usable = np.zeros(expected.size, np.bool_)
    shift = shift_var = loss = loss_var = 0.0
    for k in range(expected.size):
        start = round(expected[k]) - length // 2
        spoilt = bad_bits_between(counts.marks, expected[k] - 2.0 * fwhm[k], expected[k] + 2.0 * fwhm[k])
        usable[k] = not spoilt and start >= 0 and start + length <= counts.ions.size
        if not usable[k]:
            spectra[k] = 0.0
        if spectra[k] == 0.0 or keep == 0.0:
            continue
        old_slope, old_bend, slope_var, bend_var = slope_and_bend(rows[k], expected[k] - first[k], fwhm[k])
        if not old_bend > 0.0:
            continue
        slope, bend, new_slope_var, _ = slope_and_bend(counts.ions, expected[k], fwhm[k])
        usual = old_bend / spectra[k]
        bend_var *= unit / spectra[k]
        slope_var = unit * max(new_slope_var, slope_var / spectra[k]) * (1.0 + 1.0 / spectra[k])
        if bend < 0.25 * usual and (usual - bend) ** 2 > 16.0 * bend_var:
            spectra[k] = 0.0
        elif old_bend > abs(old_slope):
            shift += (slope - bend * old_slope / old_bend) * usual / slope_var
            shift_var += usual * usual / slope_var
            loss += (usual - bend) * usual / bend_var
            loss_var += usual * usual / bend_var
    if shift * shift > 20.0 * shift_var or (loss > 0.75 * loss_var and loss * loss > 16.0 * loss_var):
        keep = 0.0
    for k in range(expected.size):
        start = round(expected[k]) - length // 2
        row = rows[k]
        fade = np.float32(keep if spectra[k] > 0.0 else 0.0)
        moved = start - first[k]
        if fade > 0.0 and moved:
            old = row.copy()
            for i in range(length):
                row[i] = old[i + moved] if 0 <= i + moved < length else 0.0
        if usable[k]:
            new = counts.ions[start : start + length]
            for i in range(length):
                row[i] = fade * row[i] + new[i]
        else:
            row[:] = 0.0
        first[k] = start
        spectra[k] = fade * spectra[k] + 1.0 if usable[k] else 0.0


@kernel
def _measure(sums: _Sums, expected: Floats, fwhm: Floats, unit: float) -> tuple[Floats, Floats, bool]:
    """Centres and errors, NaN for a calibrant that is gone or overlapped; and whether most widths changed."""
    centre, error = np.full(expected.size, np.nan), np.full(expected.size, np.nan)
    change, change_err = np.zeros(expected.size), np.zeros(expected.size)
    for k in range(expected.size):
        apex, apex_err = locate(sums.rows[k], expected[k] - sums.first[k], fwhm[k], unit)
        if math.isnan(apex):
            continue
        width, width_err, _ = width_and_area(sums.rows[k], apex, fwhm[k], unit)
        if width > 0.0:
            centre[k], error[k] = apex + sums.first[k], apex_err
            change[k], change_err[k] = math.log(width / fwhm[k]), width_err
    # The weighted median: what all peaks share is the instrument's doing, not an overlap.
    common, least, information = 0.0, math.inf, 0.0
    for k in range(expected.size):
        if math.isnan(centre[k]):
            continue
        information += 1.0 / (change_err[k] ** 2 + 1e-4)
        cost = 0.0
        for other in range(expected.size):
            if not math.isnan(centre[other]):
                cost += abs(change[other] - change[k]) / (change_err[other] + 0.03)
        if cost + abs(change[k]) < least:
            common, least = change[k], cost + abs(change[k])
    for k in range(expected.size):
        if abs(change[k] - common) > 0.12 + 3.0 * change_err[k]:
            centre[k] = math.nan
    return centre, error, abs(common) > 0.015 + 5.0 / math.sqrt(information)
