"""The peaks that remain in a sum of spectra once the listed ions and their isotopologues are taken away.

One shape never fits every peak, so what remains beside a large peak counts only if it is large itself.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, kernel
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues
from ptrstream.extract.tof.baseline import measure_baseline
from ptrstream.extract.tof.counts import BLOCK, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import find_peaks
from ptrstream.extract.tof.peaks.shape import cell_sums
from ptrstream.extract.unlisted.listed_model import BEYOND_WIDTHS, Known, take_listed
from ptrstream.model import Floats, Ints, Mask, MassAxis, Singles

LEAST_SIGMAS = 7.0
SAME_PEAK = 0.5
"""In widths. Anything closer to a listed ion is that ion."""
CORE: Floats = np.array([-0.5, 0.5])

_SOURCE_IONS = ("H3O+", "H5O2+", "H7O3+", "H9O4+", "H2O+", "O2+", "NO+", "NO2+", "H2NO2+", "N2+", "HN2+")
_LOWEST_MZ, _LIGHT_MZ = 12.0, 40.0
_CELLS: Floats = np.arange(-BEYOND_WIDTHS, BEYOND_WIDTHS + 0.5)
_OWN = 12
_AWAY = np.abs(np.arange(-12, 13))
# What a peak may leave so many widths away, as a share of itself: tails, humps and ringing.
_SHADOW = np.select([_AWAY < 2, _AWAY < 3, _AWAY < 7], [0.0, 0.04, 0.02], 0.005)
_FAR_SHADOW, _FAR_MZ = 1e-3, 0.5
_MODEL_ERROR, _NEIGHBOUR_ERROR = 0.5, 0.03


class ResidualPeaks(NamedTuple):
    """A sum, what the list makes of it, and per peak that remains: strongest first."""

    total: CorrectedSpectrum
    axis: MassAxis
    model: CorrectedSpectrum
    """It holds only around the peaks."""
    listed_ions: Singles
    centre: Floats
    fwhm: Floats
    ions: Floats
    """Within half a width of the centre, as is `background`."""
    background: Floats


def sigmas(seen: Floats, expected: Floats) -> Floats:
    """The root of the Poisson deviance, which holds down to a few counts; 0 for a deficit."""
    expected = np.maximum(expected, 0.0) + 1.0
    seen = np.maximum(seen, expected)
    return np.asarray(np.sqrt(np.abs(2.0 * (seen * np.log(seen / expected) - seen + expected))))


def first_sought(axis: MassAxis, length: int) -> int:
    """No ion is told from before this sample. Peaks are narrowest there, and so dearest to seek."""
    return int(min(max(axis.index(0.9 * _LOWEST_MZ), 0.0), length))


def find_leftovers(
    total: CorrectedSpectrum, axis: MassAxis, known: Known, stretches: Ints | None = None
) -> ResidualPeaks:
    """In the whole spectrum, or in `stretches` as `find_peaks` takes them."""
    lesson, unit = known.lesson, known.unit
    if stretches is None:
        stretches = np.array([[first_sought(axis, total.ions.size), total.ions.size]], np.int64)
    listed_ions, model, net = take_listed(total, axis, known, stretches)
    centre = find_peaks(net, lesson.fwhm_grid, unit, stretches).centre
    fwhm = lesson.width.fwhm(centre - axis.b)
    if centre.size:
        keep = (axis.mz(centre) > _LOWEST_MZ) & ~is_explained(centre, fwhm, axis, known)
        centre, fwhm = centre[keep], fwhm[keep]
    if not centre.size:
        return ResidualPeaks(total, axis, model, listed_ions, centre, fwhm, centre, centre)

    cells, fitted = cell_sums(total, _CELLS, centre, fwhm), cell_sums(model, _CELLS, centre, fwhm)
    recorded = np.isfinite(cells[:, _AWAY <= 2]).all(axis=1)
    cells, fitted = np.nan_to_num(cells), np.nan_to_num(fitted)
    rest = cells - fitted
    # The baseline steps up behind a strong peak, which its nodes are too far apart to follow.
    level = np.maximum(*(np.sort(rest[:, side], axis=1)[:, 2] for side in (slice(5, 11), slice(14, 20))))
    levels = measure_baseline(total, lesson.gaps, float(axis.a), float(axis.b), unit, 0.0)
    if levels.level.size:
        level = np.maximum(level, np.interp(centre, levels.position, levels.level) * fwhm)
    level = np.maximum(level, 0.0)
    ions, background = rest[:, _OWN] - level, fitted[:, _OWN] + level
    doubt = (
        _MODEL_ERROR * np.abs(fitted[:, _OWN])
        + _NEIGHBOUR_ERROR * fitted[:, _AWAY <= 2].max(axis=1)
        + (cells * _SHADOW).max(axis=1)
    )
    clear = sigmas(cells[:, _OWN] / unit, (background + doubt) / unit) > LEAST_SIGMAS
    order = np.flatnonzero(recorded & clear)
    if order.size:
        order = order[ions[order] > _from_afar(total, axis, centre[order], fwhm[order], unit)]
    order = order[np.argsort(-ions[order], kind="stable")]
    per_peak = (centre[order], fwhm[order], ions[order], background[order])
    return ResidualPeaks(total, axis, model, listed_ions, *per_peak)


def is_explained(centre: Floats, fwhm: Floats, axis: MassAxis, known: Known) -> Mask:
    """By a listed ion, an ion of the source, or a window that is listed as a plain sum. `centre` rises."""
    windows, explained = known.windows, np.zeros(centre.size, np.bool_)
    plain = slice(windows.band.shape[0], None)
    line = float(axis.a), float(axis.b), float(axis.exponent)
    masses = known.pattern.mz, _source_mz()
    _explain(centre, fwhm, line, masses, windows.low[plain], windows.high[plain], explained)
    return explained


@kernel
def _explain(
    centre: Floats,
    fwhm: Floats,
    axis: tuple[float, float, float],
    masses: tuple[Floats, Floats],
    low: Floats,
    high: Floats,
    explained: Mask,
) -> None:
    a, b, exponent = axis
    for k in range(low.size):
        for peak in range(first_at_least(centre, a * low[k] + b), first_at_least(centre, a * high[k] + b)):
            explained[peak] = True
    for some in masses:
        for mz in some:
            place = a * mz**exponent + b
            after = first_at_least(centre, place)
            for peak, step in ((after - 1, -1), (after, 1)):
                while 0 <= peak < centre.size and abs(centre[peak] - place) < SAME_PEAK * fwhm[peak]:
                    explained[peak] = True
                    peak += step


def distance(places: Floats, others: Floats) -> Floats:
    """From each place to the nearest of the others."""
    others = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
    after = np.searchsorted(others, places)
    return np.asarray(np.minimum(others[after] - places, places - others[after - 1]))


@functools.cache
def _source_mz() -> Floats:
    # The heavier ones are judged by their parent's size: H7O3+ with two 18O lies on acetone.
    minor = [
        mz for ion in _SOURCE_IONS for mz, share in isotopologues(ion) if mz < _LIGHT_MZ and share > 1e-4
    ]
    return np.array([*(parse_ion(ion).mz for ion in _SOURCE_IONS), *minor])


def _from_afar(total: CorrectedSpectrum, axis: MassAxis, centre: Floats, fwhm: Floats, unit: float) -> Floats:
    """The most that peaks with no formula can put here: as an echo, or as an isotopologue."""
    mz = axis.mz(centre)
    blocks = np.clip(axis.index(mz[:, None] + [-_FAR_MZ, _FAR_MZ]) // BLOCK, 0, total.marks.size - 1)
    # Nothing tells how large a saturated peak is.
    is_saturated = total.marks & SATURATED != 0
    sums = np.where(is_saturated, np.inf, total.block_sums)
    most = _FAR_SHADOW * np.maximum.reduceat(sums, blocks.astype(np.int64).ravel())[::2]
    # Above what all carbon, or a siloxane, gives one unit up; and 18O, 34S and 30Si two units up.
    first = 0.01 + 0.0012 * mz
    saturated = (np.flatnonzero(is_saturated) + 0.5) * BLOCK
    for step, share in ((1.0025, first), (2.001, 0.06 + first**2)):
        parent = axis.index(mz - step)
        span = 1.5 * fwhm + 2.0 * (parent - axis.index(mz - step - 0.003))
        expected = share * np.abs(np.nan_to_num(cell_sums(total, CORE, parent, span)[:, 0]))
        most = np.maximum(most, expected + 5.0 * np.sqrt(unit * expected))
        most[distance(parent, saturated) < span + BLOCK] = np.inf
    return np.asarray(most, np.float64)
