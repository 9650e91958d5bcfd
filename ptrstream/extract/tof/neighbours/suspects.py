"""Fit the regions of one spectrum that have failed the test of their shape.

Tall peaks get a free width, and new peaks are added where the data need them (`regions.py`).

- If the fit is good and sure of any new peak, its value replaces that of the window.
- If a new peak matters but cannot be placed yet, or if nothing explains the shape, the value is flagged.

Limits for which no reason is given are empirical.
"""

import math

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof.integrate import Integrated
from ptrstream.extract.tof.neighbours.local_fit import (
    AREA,
    BINS,
    LEAST_DISTANCE_FWHM,
    SHIFT,
    STRETCH,
    centre_of,
)
from ptrstream.extract.tof.neighbours.peak_table import ListedLines, PeakTable
from ptrstream.extract.tof.neighbours.regions import COUNTS, Examined, examine_region, row_of, tall_area
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable, shape_at
from ptrstream.extract.tof.neighbours.shape_test import Misfits, Suspects, notable_change
from ptrstream.model import Flag, Floats

_FLAG_INTERFERENCE = Flag.INTERFERENCE.value

# A new peak is believed if it lowers chi-squared by the first of these, and watched from the second.
_GAIN_FOR_FLAG, _GAIN_FOR_WATCH, _GAIN_FOR_CORRECTION = 11.0, 20.0, 30.0
# From the second on it is surely there, and this share of a notable change is enough for a flag.
_SHARE_IF_CERTAIN = 0.6
# It is placed well enough if it is so many errors farther from the listed ion than the least distance.
_SURE_DISTANCE_SIGMAS = 3.0
# The value of a fit is taken if it differs by this share, plus so many standard deviations.
_REPLACED_SHARE, _REPLACED_SIGMAS = 0.01, 1.0
# A fit with a chi-squared above this does not describe the region. It has about 28 degrees of freedom.
_BAD_FIT_CHI_SQUARED = 75.0
# A detector out of range makes no peak this far from a tall one that leaves it less than this share.
_CLEAR_FWHM, _OWN_SHARE = 0.35, 0.3
# With a larger share, the neighbour must explain all but this part of the ratio, with usual widths.
_RATIO_TOLERANCE, _USUAL_STRETCH = 0.3, 0.05
# The mass axis explains a shift of so many times its error.
_AXIS_SIGMAS = 1.5
# So many bins to either side of the centre make up a window.
_OWN_BINS = 4


@kernel
def fit_suspects(
    suspects: Suspects,
    bins: Floats,
    table: PeakTable,
    lines: ListedLines,
    shape: ShapeTable,
    variance_to_mean: float,
    duration_s: float,
    spectrum: Integrated,
    fit_variance: Floats,
    misfits: Misfits,
    ratios: Floats,
) -> None:
    """Correct or flag the value of each suspect.

    Args:
        bins: (suspects, 4, `BINS`) from `bin_regions`.
        spectrum: its ions are replaced where a fit corrects them, and its flags get `Flag.INTERFERENCE`.
            A flag from an isotope ratio is taken back where a neighbour explains that.
        fit_variance: (peaks,) receives the whole variance of each value that is replaced or flagged.
        ratios: (listed peaks,) an isotope ratio that was wrong, over the natural one. It is 1 for the others.
    """
    _, ions, variance, flags = spectrum
    tall_ions = tall_area(duration_s, variance_to_mean)
    for k in range(suspects.peak.size):
        peak, x, fwhm, carbon_13 = suspects.peak[k], suspects.x[k], suspects.fwhm[k], suspects.carbon_13[k]
        examined = examine_region(
            bins[k], x, fwhm, peak, table, lines, ions, tall_ions, shape_at(shape, fwhm), _GAIN_FOR_FLAG
        )
        row = row_of(examined, peak)
        if flags[peak] and not carbon_13:
            # A neighbour also changes the isotope ratio, but a detector out of range also changes the shape.
            if not (
                row
                and (
                    flags[peak] == _FLAG_INTERFERENCE
                    or _neighbour_explains(examined, row, ions[peak], ratios[peak])
                )
            ):
                continue
            if examined.rows == examined.known_rows:
                continue
            flags[peak] = 0
        if examined.gain > _GAIN_FOR_WATCH:
            misfits.needs_watch[peak] = misfits.is_urgent[peak] = True
        if carbon_13:
            added = carbon_13 * _new_ions_at_centre(examined)
            if added > notable_change(ions[peak], variance[peak]):
                flags[peak] |= _FLAG_INTERFERENCE
                fit_variance[peak] = max(fit_variance[peak], variance[peak]) + added**2
            else:
                misfits.parent_ions[peak] = 0.0
                for n in range(BINS // 2 - _OWN_BINS + 1, BINS // 2 + _OWN_BINS - 1):
                    misfits.parent_ions[peak] += bins[k, COUNTS, n]
        elif row:
            doubt, is_better = _judge(examined, row, ions[peak], variance[peak])
            if doubt:
                flags[peak] |= _FLAG_INTERFERENCE
                fit_variance[peak] = variance[peak] + doubt**2
            elif is_better:
                ions[peak] = examined.peaks.value[row, AREA]
                fit_variance[peak] = examined.peaks.error[row, AREA] ** 2
            hidden = 0.5 * _share_that_may_be_hidden(examined, row) * ions[peak]
            if hidden**2 > variance[peak]:
                fit_variance[peak] = max(fit_variance[peak], variance[peak]) + hidden**2


@inlined_kernel
def _new_ions_at_centre(examined: Examined) -> float:
    place, value, ions = examined.peaks.place, examined.peaks.value, 0.0
    for new in range(examined.known_rows, examined.rows):
        if abs(place[new] + value[new, SHIFT]) < 1.0:
            ions += value[new, AREA]
    return ions


@inlined_kernel
def _share_that_may_be_hidden(examined: Examined, row: int) -> float:
    """Return the share of a neighbour at the least distance that would move a peak as far as it has moved."""
    value, axis_error = examined.peaks.value, examined.peaks.prior_error[0, SHIFT]
    unexplained = abs(value[row, SHIFT] + value[0, SHIFT]) - _AXIS_SIGMAS * axis_error
    return min(max(float(unexplained), 0.0) / LEAST_DISTANCE_FWHM, 1.0)


@inlined_kernel
def _neighbour_explains(examined: Examined, row: int, from_window: float, ratio: float) -> bool:
    """Return whether one new peak, clear of the listed one, explains its shape and its isotope ratio."""
    _, role, place, value, _, _, _ = examined.peaks
    new = examined.known_rows
    if examined.rows != new + 1 or examined.chi_squared > _BAD_FIT_CHI_SQUARED:
        return False
    distance = abs(centre_of(role, place, value, new) - centre_of(role, place, value, row))
    stretch = max(abs(value[row, STRETCH]), abs(value[new, STRETCH]))
    own_share = float(value[row, AREA]) / from_window
    # The window's value was too high by the neighbour, and so the ratio too low by the same factor.
    fits_ratio = abs(own_share - ratio) < _RATIO_TOLERANCE * (1.0 - ratio) and stretch < _USUAL_STRETCH
    return distance > _CLEAR_FWHM and (own_share < _OWN_SHARE or bool(fits_ratio))


@inlined_kernel
def _judge(examined: Examined, row: int, from_window: float, variance: float) -> tuple[float, bool]:
    """Return how far off the window's value may be if it needs a flag, and whether the fit's is better."""
    _, role, place, value, _, _, fit_error = examined.peaks
    fitted, error = value[row, AREA], math.sqrt(variance)
    change = abs(from_window - fitted)
    is_sure = examined.rows == examined.known_rows or examined.gain > _GAIN_FOR_CORRECTION
    for new in range(examined.known_rows, examined.rows):
        distance = abs(centre_of(role, place, value, new) - centre_of(role, place, value, row))
        if distance - _SURE_DISTANCE_SIGMAS * fit_error[new, SHIFT] <= LEAST_DISTANCE_FWHM:
            is_sure = False
    if examined.chi_squared > _BAD_FIT_CHI_SQUARED:
        is_sure, misfit = False, 0.0
        for n in range(BINS // 2 - _OWN_BINS, BINS // 2 + _OWN_BINS):
            misfit += abs(examined.residual[n])
        # Noise alone gives a misfit of about two errors.
        change = max(change, misfit - 2.0 * error)
    is_sure = is_sure and fit_error[row, AREA] > 0.0
    is_better = change > _REPLACED_SHARE * abs(fitted) + _REPLACED_SIGMAS * error
    limit = notable_change(fitted, variance) * (_SHARE_IF_CERTAIN if examined.gain > _GAIN_FOR_WATCH else 1.0)
    needs_flag = not is_sure and change > limit
    return change if needs_flag else 0.0, is_sure and is_better
