"""Draw the listed ions and their isotopologues as they lie in a sum of spectra, and subtract them.

The sum is integrated like any spectrum, which gives the area of each listed ion. Each line, which is an
ion or one of its isotopologues, is then drawn with the measured shape and width:

    model(i) = sum over lines of area * abundance * shape((i - centre) / FWHM) / FWHM
"""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, inlined_kernel, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.counts import MISSING, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.integrate import UsualCounts, integrate
from ptrstream.extract.tof.linearity import NO_ISOTOPE_TESTS
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Flag, Floats, Ints, MassAxis, Singles

MODEL_MARGIN_FWHM = 12.5
"""The model is complete up to this far beyond the ranges that were asked for."""

# A line this far from a range can still put its tail into the margin.
_LINE_REACH_FWHM = MODEL_MARGIN_FWHM - float(KNOTS[0])
# The tails of a line with fewer ions hold next to nothing, so it is drawn between these two knots only.
_MIN_IONS_FOR_TAILS = 1000.0
_KNOTS_WITHOUT_TAILS = tuple(np.searchsorted(KNOTS, (-2.0, 2.5)).tolist())


class ExtractionModel(NamedTuple):
    """What the extractor knows of the peak list and the instrument."""

    pattern: IonPattern
    peak_model: PeakModel
    windows: Windows
    variance_to_mean: float


def subtract_listed_ions(
    spectrum: CorrectedSpectrum, axis: MassAxis, extraction: ExtractionModel, ranges: Ints
) -> tuple[Singles, CorrectedSpectrum, CorrectedSpectrum]:
    """Subtract the listed ions from some ranges of a sum.

    Args:
        spectrum: the sum.
        axis: its mass axis.
        extraction: the list, the peak model and the integration windows.
        ranges: (ranges, 2) the first and the stop sample of each, rising.

    Returns:
        The ions of each listed peak, NaN for a plain sum; the model; and the sum less the model. Samples
        outside the ranges are undefined, as most searches concern a hundredth of the spectrum.
    """
    pattern, peak_model, windows, variance_to_mean = extraction
    raw, a, b = RawSpectrum.of_sum(spectrum), float(axis.a), float(axis.b)
    samples, regions = raw.samples, peak_model.peak_free_regions
    ions, _ = integrate(
        raw,
        spectrum,
        regions,
        windows,
        NO_ISOTOPE_TESTS,
        UsualCounts.unknown(0),
        a,
        b,
        variance_to_mean,
        variance_to_mean,
    )
    carriers = windows.peak[: windows.band.shape[0]]
    carriers = carriers[ions.flags[carriers] != Flag.NOT_RECORDED]
    areas = np.full(pattern.mz.size, np.nan, np.float32)
    areas[carriers] = ions.ions[carriers]
    model, residual = np.empty_like(spectrum.ions), np.empty_like(spectrum.ions)
    _draw_and_subtract(
        samples,
        ranges[:, 0].astype(np.float64),
        ranges[:, 1].astype(np.float64),
        (areas, pattern.line_peak, pattern.line_mz, pattern.line_abundance),
        (a, b, float(axis.exponent)),
        peak_model.fwhm_grid,
        peak_model.shape.cumulative,
        variance_to_mean,
        model,
        residual,
    )
    drawn = spectrum._replace(ions=model, bad_bits=spectrum.bad_bits & np.uint8(MISSING))
    return areas, drawn, spectrum._replace(ions=residual)


@kernel
def _draw_and_subtract(
    ions: Singles,
    firsts: Floats,
    stops: Floats,
    lines: tuple[Singles, Ints, Floats, Floats],
    axis: tuple[float, float, float],
    fwhm_grid: Floats,
    cumulative: Floats,
    variance_to_mean: float,
    model: Singles,
    residual: Singles,
) -> None:
    """Fill `model` and `residual` in the ranges from `firsts` to `stops`.

    The loops over samples have unsigned indices, so that numba can vectorise them.
    """
    areas, line_peak, line_mz, line_abundance = lines
    a, b, exponent = axis
    cleared_to = 0
    for k in range(firsts.size):
        fwhm = max(_fwhm_at(fwhm_grid, firsts[k]), _fwhm_at(fwhm_grid, stops[k]), 2.0)
        margin = int(2.0 * _LINE_REACH_FWHM * fwhm)
        first = max(int(firsts[k]) - margin, cleared_to)
        cleared_to = max(min(int(stops[k]) + margin, model.size), cleared_to)
        for i in range(np.uint64(first), np.uint64(cleared_to)):
            model[i] = 0.0
    for line in range(line_mz.size):
        area = areas[line_peak[line]] * line_abundance[line]
        if area > variance_to_mean:  # This is one ion.
            centre = a * line_mz[line] ** exponent + b
            fwhm = _fwhm_at(fwhm_grid, centre)
            k = first_at_least(stops, centre - _LINE_REACH_FWHM * fwhm)
            if k < firsts.size and firsts[k] < centre + _LINE_REACH_FWHM * fwhm:
                with_tails = area >= _MIN_IONS_FOR_TAILS * variance_to_mean
                _draw_line(model, centre, fwhm, area, with_tails, cumulative)
    for k in range(firsts.size):
        for i in range(np.uint64(firsts[k]), np.uint64(stops[k])):
            residual[i] = ions[i] - model[i]


@inlined_kernel
def _fwhm_at(fwhm_grid: Floats, position: float) -> float:
    """Interpolate the grid of widths."""
    at = min(max(position / WIDTH_GRID_STEP - 0.5, 0.0), fwhm_grid.size - 1.0)
    k = int(at)
    return float(fwhm_grid[k] + (at - k) * (fwhm_grid[min(k + 1, fwhm_grid.size - 1)] - fwhm_grid[k]))


@inlined_kernel
def _draw_line(
    model: Singles, centre: float, fwhm: float, area: float, with_tails: bool, cumulative: Floats
) -> None:
    """Add one line to `model`. Its density is constant from one knot of the shape to the next."""
    first, last = (0, KNOTS.size - 1) if with_tails else _KNOTS_WITHOUT_TAILS
    for k in range(first, last):
        # With the half added, sample i covers the positions from i to i + 1.
        low, high = centre + 0.5 + KNOTS[k] * fwhm, centre + 0.5 + KNOTS[k + 1] * fwhm
        density = area * (cumulative[k + 1] - cumulative[k]) / (high - low)
        low, high = max(low, 0.0), min(high, model.size - 0.001)
        if low < high:
            start, stop = np.uint64(int(low)), np.uint64(int(high))
            model[start] -= density * (low - start)
            for i in range(start, stop):
                model[i] += np.float32(density)
            model[stop] += density * (high - stop)
