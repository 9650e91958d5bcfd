"""Put the listed ions, the common ions and the nuisance peaks into one table, and into one matrix.

The table and the pattern number the peaks alike: the list, then all common ions, then the nuisance peaks.
Limits for which no reason is given are empirical.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.nearest import nearest
from ptrstream.extract.tof.neighbours.expected import ExpectedShapes, UncertainLines, expected_shapes
from ptrstream.extract.tof.neighbours.known import KnownPeaks, is_near, one_carbon_13_lower, width_at
from ptrstream.extract.tof.neighbours.local_fit import LEAST_DISTANCE_FWHM
from ptrstream.extract.tof.neighbours.peak_table import (
    COMMON,
    ESTIMATED_ISOTOPOLOGUE_ERROR,
    LISTED,
    NUISANCE,
    UNUSED,
    ListedLines,
    PeakTable,
    joined,
)
from ptrstream.extract.tof.neighbours.search import (
    OWN_SHIFT,
    OWN_STRETCH,
    SHARED_SHIFT,
    SHARED_STRETCH,
    SHIFT_ERROR,
    STRETCH_ERROR,
)
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable
from ptrstream.extract.tof.neighbours.shape_test import Parents
from ptrstream.extract.tof.windows import LEFT_OUT, MatrixLines, Windows, lay_out_groups
from ptrstream.model import Floats, Ints, Mask

# Peaks that are closer than this move together, but for this share of their distance.
_CHAIN_FWHM, _OWN_SHARE_OF_DISTANCE = 1.0, 0.2
# Of two nuisance peaks that are closer than this, the later one gets no window.
_SAME_PEAK_FWHM = 0.3
# The shares within a group of merged ions are unknown.
_MERGED_ABUNDANCE_ERROR = 0.5
# The place one 13C below a listed ion is watched if no peak with a window lies this close to it.
_PARENT_CLEARANCE_FWHM = 1.5
# Until the next fit of the running sum, all widths may drift by this share. That is no new neighbour.
_WIDTH_DRIFT = 0.025
# This close to a nuisance peak, a shift or a stretch of a known ion may be a part of that peak.
_ENTANGLED_FWHM = 0.6
# A rarer line can hardly add to an error. Where it does show in a shape, the fit of the region has it.
_LEAST_EXPECTED_ABUNDANCE = 2e-4


class PlacedPeaks(NamedTuple):
    """All peaks where the sum of spectra shows them, with their windows and the tests of their shapes."""

    pattern: IonPattern
    windows: Windows
    table: PeakTable
    lines: ListedLines
    shape: ShapeTable
    expected: ExpectedShapes
    parents: Parents


def place_peaks(
    known: KnownPeaks, placement: Floats, nuisance: PeakTable, shape: ShapeTable, tracking_error: float
) -> PlacedPeaks:
    """Lay out the windows and the tests.

    Args:
        placement: (listed and common ions, 6) see `search_regions`.
        tracking_error: the counting error of the axis of one spectrum, in widths.
    """
    model, listed = known.model, known.lines.listed
    table, lines = _move_known_peaks(known, placement)
    table = joined(table, _keep_apart(known, table, nuisance))
    table = _with_wider_errors(known, table, tracking_error)
    pattern, abundance_error = _pattern_of(known, table, lines)
    others = np.arange(listed, table.kind.size)
    carrier = np.concatenate([known.carrier, np.where(table.kind[listed:] == UNUSED, LEFT_OUT, others)])
    windows, matrix_lines = lay_out_groups(pattern, carrier, model.axis, model.width, model.shape)
    expected = _expected_shapes(known, table, pattern, windows, matrix_lines, abundance_error, shape)
    parent_x = _unfitted_parents(known, table, expected)
    parents = Parents(parent_x, known.parent_carbon_13[expected.peak])
    # The fits of single spectra get more freedom than the errors say.
    table = table._replace(width_error=np.hypot(table.width_error, _WIDTH_DRIFT))
    table.place_error[listed : known.table.x.size] = known.table.place_error[listed:]
    return PlacedPeaks(pattern, windows, table, lines, shape, expected, parents)


def _move_known_peaks(known: KnownPeaks, placement: Floats) -> tuple[PeakTable, ListedLines]:
    """Give each listed ion its measured place and width. Other lines follow the listed ion nearest them."""
    table, lines, order = known.table, known.lines, known.rising
    if not order.size:
        return table, lines
    x, fwhm, measured = table.x[order], width_at(known.model, table.x[order]), placement[order]
    gap = np.concatenate([[np.inf], np.diff(x) / fwhm[1:], [np.inf]])
    chain = np.cumsum(gap[:-1] > _CHAIN_FWHM) - 1
    shared = (np.bincount(chain, measured[:, SHARED_SHIFT]) / np.bincount(chain))[chain]
    room = _OWN_SHARE_OF_DISTANCE * np.minimum(gap[:-1], gap[1:])
    own = np.clip(measured[:, SHARED_SHIFT] + measured[:, OWN_SHIFT] - shared, -room, room)

    near = nearest(x, table.x)
    is_measured = placement[:, SHIFT_ERROR] > 0.0
    own_x = table.x + (placement[:, SHARED_SHIFT] + placement[:, OWN_SHIFT]) * width_at(known.model, table.x)
    own_stretch = placement[:, SHARED_STRETCH] + placement[:, OWN_STRETCH]
    moved = table._replace(
        x=np.where(is_measured, own_x, table.x + (shared * fwhm)[near]),
        stretch=np.where(is_measured, own_stretch, measured[near, SHARED_STRETCH]),
        place_error=np.where(is_measured, 0.0, table.place_error),
        axis_error=np.where(is_measured, placement[:, SHIFT_ERROR], table.axis_error),
        width_error=np.where(is_measured, placement[:, STRETCH_ERROR], table.width_error),
    )
    # A common ion that is absent from the sum is not measured by it, but its own place is exact.
    common = slice(lines.listed, None)
    moved.axis_error[common] = np.minimum(moved.axis_error[common], table.axis_error[common])
    moved.place_error[common] = 0.0
    moved.x[order] = x + (shared + own) * fwhm

    is_main = lines.abundance == 1.0
    line_x = np.where(is_main, moved.x[lines.peak], lines.x + (shared * fwhm)[nearest(x, lines.x)])
    by_x = np.argsort(line_x, kind="stable")
    return moved, ListedLines(
        line_x[by_x], lines.peak[by_x], lines.abundance[by_x], lines.abundance_error[by_x], lines.listed
    )


def _keep_apart(known: KnownPeaks, table: PeakTable, nuisance: PeakTable) -> PeakTable:
    """Push nuisance peaks to their least distance from known ones, and leave out those that find no room."""
    in_use = np.flatnonzero(table.kind != UNUSED)
    if not (in_use.size and nuisance.x.size):
        return nuisance
    in_use = in_use[np.argsort(table.x[in_use], kind="stable")]
    taken, fwhm = table.x[in_use], width_at(known.model, nuisance.x)
    closest = taken[nearest(taken, nuisance.x)]
    distance = nuisance.x - closest
    x = closest + np.copysign(np.maximum(np.abs(distance), LEAST_DISTANCE_FWHM * fwhm), distance)
    has_room = np.abs(x - taken[nearest(taken, x)]) > 0.8 * LEAST_DISTANCE_FWHM * fwhm
    # No window fits between two merged ions.
    group = np.concatenate([known.carrier, np.arange(known.carrier.size, table.x.size)])[in_use]
    after = np.searchsorted(taken, x)
    has_room &= np.concatenate([[-1], group])[after] != np.concatenate([group, [-2]])[after]
    order = np.flatnonzero(has_room)
    order = order[np.argsort(x[order], kind="stable")]
    is_twin = np.diff(x[order]) < _SAME_PEAK_FWHM * fwhm[order[1:]]
    has_room[np.maximum(order[1:], order[:-1])[is_twin]] = False
    carbon_13 = np.where(known.is_measured_itself(nuisance.carbon_13_x), 0.0, nuisance.carbon_13)
    return nuisance._replace(kind=np.where(has_room, NUISANCE, UNUSED), x=x, carbon_13=carbon_13)


def _with_wider_errors(known: KnownPeaks, table: PeakTable, tracking_error: float) -> PeakTable:
    """Add what the fit of the sum does not know to the errors of the places and widths."""
    size, nuisance_x = known.table.x.size, np.sort(table.x[table.kind == NUISANCE])
    is_entangled = is_near(known.model, table.x[:size], nuisance_x, _ENTANGLED_FWHM)
    shift = (table.x[:size] - known.table.x) / width_at(known.model, known.table.x)
    axis_error, width_error = np.hypot(table.axis_error, tracking_error), table.width_error.copy()
    axis_error[:size] = np.hypot(axis_error[:size], shift * is_entangled)
    width_error[:size] = np.hypot(width_error[:size], table.stretch[:size] * is_entangled)
    return table._replace(axis_error=axis_error, width_error=width_error)


def _pattern_of(known: KnownPeaks, table: PeakTable, lines: ListedLines) -> tuple[IonPattern, Floats]:
    """Return the pattern of all peaks, and the relative error of each line's abundance."""
    listed, peaks, power = lines.listed, table.x.size, 1.0 / known.model.axis.exponent
    minor = np.flatnonzero(lines.abundance != 1.0)
    parents = np.flatnonzero((table.kind >= COMMON) & (table.carbon_13 > 0.0))
    minor_x = np.concatenate([lines.x[minor], table.carbon_13_x[parents]])
    mz, added = table.x**power, np.full(peaks - listed, np.nan)
    # A window that the list gives moves with its peak.
    moved = mz[:listed] - known.pattern.mz
    pattern = replace(
        known.pattern,
        mz=mz,
        low=np.concatenate([known.pattern.low + moved * (known.carrier >= 0), added]),
        high=np.concatenate([known.pattern.high + moved * (known.carrier >= 0), added]),
        summed=np.concatenate([known.pattern.summed, np.zeros(added.size, np.bool_)]),
        line_peak=np.concatenate([np.arange(peaks), lines.peak[minor], parents]),
        line_mz=np.concatenate([mz, minor_x**power]),
        line_abundance=np.concatenate([np.ones(peaks), lines.abundance[minor], table.carbon_13[parents]]),
        line_stretch=np.concatenate([table.stretch, np.zeros(minor_x.size)]),
    )
    estimated = np.full(parents.size, ESTIMATED_ISOTOPOLOGUE_ERROR)
    return pattern, np.concatenate([np.zeros(peaks), lines.abundance_error[minor], estimated])


def _expected_shapes(
    known: KnownPeaks,
    table: PeakTable,
    pattern: IonPattern,
    windows: Windows,
    lines: MatrixLines,
    abundance_error: Floats,
    shape: ShapeTable,
) -> ExpectedShapes:
    peak, is_main = pattern.line_peak, np.arange(pattern.line_peak.size) < table.x.size
    shift_error = np.hypot(table.axis_error, table.place_error)[peak]
    # An isotopologue lies where no fit has placed it.
    shift_error = np.where(is_main, shift_error, np.hypot(shift_error, known.axis_error_at(lines.x)))
    width_error = np.where(is_main, table.width_error[peak], shape.width_error)
    is_merged: Mask = windows.flags[peak] != 0
    abundance_error = np.where(is_merged, _MERGED_ABUNDANCE_ERROR, abundance_error)
    used = np.flatnonzero((lines.column >= 0) & (lines.abundance > _LEAST_EXPECTED_ABUNDANCE))
    used = used[np.argsort(lines.x[used], kind="stable")]
    uncertain = UncertainLines(
        lines.x[used],
        lines.fwhm[used],
        windows.peak[lines.column[used]],
        lines.abundance[used],
        abundance_error[used],
        shift_error[used],
        width_error[used],
    )
    carriers: Ints = windows.peak[: windows.band.shape[0]]
    rows = np.flatnonzero((table.kind[carriers] == LISTED) & (windows.flags[carriers] == 0))
    x = table.x[carriers[rows]]
    return expected_shapes(windows, rows, x, width_at(known.model, x), uncertain, shape)


def _unfitted_parents(known: KnownPeaks, table: PeakTable, expected: ExpectedShapes) -> Floats:
    """Return (tested,) the place one 13C below each tested peak, or NaN where nothing needs watching."""
    if not expected.x.size:
        return expected.x
    parent_x = one_carbon_13_lower(known.model, expected.x)
    taken = np.sort(table.x[table.kind != UNUSED])
    is_clear = np.abs(parent_x - taken[nearest(taken, parent_x)]) > _PARENT_CLEARANCE_FWHM * expected.fwhm
    return np.where(is_clear & known.has_formula[expected.peak], parent_x, np.nan)
