"""Search summed regions for nuisance peaks, and measure where the listed ions lie in them."""

import math
from typing import NamedTuple

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.neighbours.local_fit import (
    AREA,
    FOUND,
    ISOTOPOLOGUE,
    SHIFT,
    STRETCH,
    centre_of,
    fit_components,
)
from ptrstream.extract.tof.neighbours.peak_table import (
    CARBON_13_MZ,
    COMMON,
    NUISANCE,
    ListedLines,
    PeakTable,
    estimated_carbon_13,
)
from ptrstream.extract.tof.neighbours.regions import (
    COUNTS,
    Examined,
    copy_rows,
    examine_region,
    tall_area,
)
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable, shape_at
from ptrstream.model import Floats, Ints, Mask

SHARED_SHIFT, SHARED_STRETCH, OWN_SHIFT, OWN_STRETCH, SHIFT_ERROR, STRETCH_ERROR = range(6)
"""The columns of a placement. Shifts are in widths. The errors are those of both parts together."""

# A new peak is kept if it lowers chi-squared by this much, and an old one if it still does by this much.
_GAIN_TO_ADD, _GAIN_TO_KEEP = 22.0, 12.0
_CLEAR_SIGMAS = 6.0
_REFITTED_TALLNESS = 0.3

DECIDED_WITHIN_FWHM = 2.6
"""A region decides only on the nuisance peaks this close to its centre, and on those that it has added."""


class SummedRegions(NamedTuple):
    """Regions in the order of their search. All arrays have one row for each."""

    x: Floats
    fwhm: Floats
    target: Ints
    """The listed peak for whose sake the region is searched."""
    bins: Floats
    """(regions, 4, `BINS`) as `bin_regions` fills them."""
    seconds: Floats
    areas: Floats
    """(regions, peaks) the ions of each peak in the same spectra. A single row holds for all regions."""


@kernel
def search_regions(
    regions: SummedRegions,
    table: PeakTable,
    used: int,
    lines: ListedLines,
    shape: ShapeTable,
    exponent: float,
    variance_to_mean: float,
    is_seen: Mask,
    placement: Floats,
) -> int:
    """Fit each region in turn, and bring `table` up to date. Return how many of its rows are then in use.

    Args:
        used: the rows of `table` from here on are free for new nuisance peaks.
        is_seen: (peaks,) is set for each nuisance peak that is clearly there.
        placement: (listed and common ions, 6) receives the placement of each common ion, and of each target
            that lies at the centre of its region.
    """
    for k in range(regions.x.size):
        x, fwhm, target = regions.x[k], regions.fwhm[k], regions.target[k]
        areas = regions.areas[min(k, regions.areas.shape[0] - 1)]
        local_shape = shape_at(shape, fwhm)
        in_use = PeakTable(table.kind[:used], *table[1:])
        tall_ions = tall_area(regions.seconds[k], variance_to_mean)
        bins = regions.bins[k]
        # In a first guess, a weak peak beside a tall one looks tall too. So such a region is fitted twice.
        for least_gain in (math.inf, _GAIN_TO_ADD):
            if least_gain < math.inf or bins[COUNTS].sum() > _REFITTED_TALLNESS * tall_ions:
                examined = examine_region(
                    bins, x, fwhm, target, in_use, lines, areas, tall_ions, local_shape, least_gain
                )
                for row in range(1, examined.known_rows):
                    if (
                        examined.peaks.role[row] != ISOTOPOLOGUE
                        and abs(examined.peaks.place[row]) < DECIDED_WITHIN_FWHM
                    ):
                        areas[examined.peaks.peak[row]] = examined.peaks.value[row, AREA]
        _drop_needless_peaks(examined, local_shape)
        peaks, value, error = examined.peaks, examined.peaks.value, examined.peaks.error
        for row in range(1, examined.rows):
            peak, u = peaks.peak[row], centre_of(peaks.role, peaks.place, value, row)
            if peaks.role[row] == ISOTOPOLOGUE or (peak >= 0 and abs(u) > DECIDED_WITHIN_FWHM):
                continue
            if peaks.role[row] == FOUND and not value[row, AREA] > 0.0:
                continue
            if peak < 0:
                if used == table.kind.size:
                    break
                peak, used = used, used + 1
                for other in range(regions.areas.shape[0]):
                    regions.areas[other, peak] = (
                        value[row, AREA] * regions.seconds[other] / regions.seconds[k]
                    )
            areas[peak] = value[row, AREA]
            if peaks.role[row] == FOUND:
                mz = (x + u * fwhm) ** (1.0 / exponent)
                table.kind[peak], table.x[peak], is_seen[peak] = NUISANCE, x + u * fwhm, True
                table.stretch[peak] = value[row, STRETCH] + value[0, STRETCH]
                table.place_error[peak], table.width_error[peak] = error[row, SHIFT], error[row, STRETCH]
                table.carbon_13[peak] = estimated_carbon_13(mz)
                table.carbon_13_x[peak] = (mz + CARBON_13_MZ) ** exponent
            elif table.kind[peak] == COMMON or (peak == target and x == table.x[target]):
                placement[peak, SHARED_SHIFT], placement[peak, OWN_SHIFT] = value[0, SHIFT], value[row, SHIFT]
                placement[peak, SHARED_STRETCH] = value[0, STRETCH]
                placement[peak, OWN_STRETCH] = value[row, STRETCH]
                placement[peak, SHIFT_ERROR] = error[row, SHIFT]
                placement[peak, STRETCH_ERROR] = error[row, STRETCH]
    return used


@kernel
def _drop_needless_peaks(examined: Examined, shape: ShapeTable) -> None:
    """Take out each nuisance peak without which the fit is nearly as good."""
    region, peaks, known_rows, rows, _, chi_squared, _ = examined
    role, value, error, prior_error = peaks.role, peaks.value, peaks.error, peaks.prior_error
    # The last new peak has just been tested.
    for row in range(1, max(rows - 1, known_rows)):
        is_far = row < known_rows and abs(peaks.place[row]) > DECIDED_WITHIN_FWHM
        if role[row] != FOUND or is_far or value[row, AREA] > _CLEAR_SIGMAS * error[row, AREA] > 0.0:
            continue
        # The error of a close peak's area says little, so the fit is made again without it.
        kept_value, kept_error = value.copy(), error.copy()
        role[row], value[row, AREA], prior_error[row, AREA] = ISOTOPOLOGUE, 0.0, 0.0
        without = fit_components(region, peaks, rows, shape).chi_squared
        if without - chi_squared < _GAIN_TO_KEEP:
            chi_squared = without
        else:
            role[row], prior_error[row, AREA] = FOUND, math.inf
            copy_rows(kept_value, value)
            copy_rows(kept_error, error)
