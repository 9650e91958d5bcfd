"""Draw the listed ions and their isotopologues as they lie in a sum of spectra, and take them away."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, inlined_kernel, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.counts import MISSING, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.integrate import integrate
from ptrstream.extract.tof.peaks.finder import GRID
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Floats, Ints, MassAxis, Singles

BEYOND_WIDTHS = 12.5
"""How far beyond the stretches the model holds."""

_REACH = BEYOND_WIDTHS - float(KNOTS[0])
# The tails of a small peak are nothing.
_WITHOUT_TAILS = tuple(np.searchsorted(KNOTS, (-2.0, 2.5)).tolist())
_IONS_FOR_TAILS = 1000.0


class Known(NamedTuple):
    """What the extractor holds of the list and the instrument. `unit` is the variance of a count over it."""

    pattern: IonPattern
    lesson: PeakModel
    windows: Windows
    unit: float


def take_listed(
    total: CorrectedSpectrum, axis: MassAxis, known: Known, stretches: Ints
) -> tuple[Singles, CorrectedSpectrum, CorrectedSpectrum]:
    """The ions of each listed peak, their model, and what is left of `total` within the rising `stretches`.

    Samples elsewhere are undefined: most searches concern a hundredth of the spectrum.
    """
    pattern, lesson, windows, unit = known
    samples, a, b = total.ions.view(), float(axis.a), float(axis.b)
    samples.flags.writeable = False
    filled = RawSpectrum(samples, 1.0, 0.0, 0, 0, np.ones_like(total.marks))
    ions = integrate(filled, total, lesson.gaps, windows, a, b, unit, unit, 1.0)[0]
    ions[windows.peak[windows.band.shape[0] :]] = np.nan
    model, net = np.empty_like(total.ions), np.empty_like(total.ions)
    lines = ions, pattern.line_peak, pattern.line_mz, pattern.line_abundance
    shape = lesson.fwhm_grid, lesson.shape.cumulative
    _subtract(samples, stretches, lines, (a, b, float(axis.exponent)), shape, unit, model, net)
    return ions, total._replace(ions=model, marks=total.marks & np.uint8(MISSING)), total._replace(ions=net)


@kernel
def _subtract(
    total: Singles,
    stretches: Ints,
    lines: tuple[Singles, Ints, Floats, Floats],
    axis: tuple[float, float, float],
    shape: tuple[Floats, Floats],
    unit: float,
    model: Singles,
    net: Singles,
) -> None:
    (ions, line_peak, line_mz, abundance), (fwhm_grid, cumulative) = lines, shape
    cleared = 0
    for stretch in range(len(stretches)):
        first, stop = stretches[stretch, 0], stretches[stretch, 1]
        margin = int(2.0 * _REACH * max(_width_at(fwhm_grid, first), _width_at(fwhm_grid, stop), 2.0))
        first, cleared = max(first - margin, cleared), max(min(stop + margin, model.size), cleared)
        for i in range(np.uint64(first), np.uint64(cleared)):
            model[i] = 0.0
    for line in range(line_mz.size):
        area = ions[line_peak[line]] * abundance[line]
        if area > unit:
            centre = axis[0] * line_mz[line] ** axis[2] + axis[1]
            fwhm = _width_at(fwhm_grid, centre)
            if _touches(stretches, centre - _REACH * fwhm, centre + _REACH * fwhm):
                _draw(model, centre, fwhm, area, area >= _IONS_FOR_TAILS * unit, cumulative)
    for stretch in range(len(stretches)):
        for i in range(np.uint64(stretches[stretch, 0]), np.uint64(stretches[stretch, 1])):
            net[i] = total[i] - model[i]


@inlined_kernel
def _width_at(fwhm_grid: Floats, place: float) -> float:
    at = min(max(place / GRID - 0.5, 0.0), fwhm_grid.size - 1.0)
    k = int(at)
    return float(fwhm_grid[k] + (at - k) * (fwhm_grid[min(k + 1, fwhm_grid.size - 1)] - fwhm_grid[k]))


@inlined_kernel
def _touches(stretches: Ints, low: float, high: float) -> bool:
    first = first_at_least(stretches.T[1], low)
    return bool(first < len(stretches) and stretches[first, 0] < high)


@inlined_kernel
def _draw(ions: Singles, centre: float, fwhm: float, area: float, tails: bool, cumulative: Floats) -> None:
    """The density is constant from one knot of the shape to the next."""
    first, last = (0, KNOTS.size - 1) if tails else _WITHOUT_TAILS
    for k in range(first, last):
        low, high = centre + 0.5 + KNOTS[k] * fwhm, centre + 0.5 + KNOTS[k + 1] * fwhm
        density = area * (cumulative[k + 1] - cumulative[k]) / (high - low)
        low, high = max(low, 0.0), min(high, ions.size - 0.001)
        if low < high:
            start, stop = np.uint64(int(low)), np.uint64(int(high))
            ions[start] -= density * (low - start)
            for i in range(start, stop):
                ions[i] += np.float32(density)
            ions[stop] += density * (high - stop)
