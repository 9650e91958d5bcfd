"""The peak shape as a table for fast look-up, and how well it describes single peaks.

A peak of A ions puts A * S into a bin, where S is the bin's share of the shape. Beyond counting, that is
uncertain by

    variance = A**2 * (S / N + (tail * bin width)**2)

The first term is the noise of a shape that was measured from N ions. It also describes how real peaks differ
from each other: by little in the core, and by a large share in the tails. The second term is what remains
far from the peak. N, `tail` and the scatter of the widths are measured on the largest peaks of the sum.
"""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.peaks.model import PeakModel, baseline_at
from ptrstream.extract.tof.peaks.shape import KNOTS, ions_in_bins
from ptrstream.extract.tof.windows import cubic_shares
from ptrstream.model import Floats

FIRST_U, LAST_U = float(KNOTS[0]), float(KNOTS[-1])
"""The shape is zero outside these distances from the centre."""

_STEPS_PER_FWHM = 32
_U: Floats = FIRST_U + np.arange((LAST_U - FIRST_U) * _STEPS_PER_FWHM + 1) / _STEPS_PER_FWHM
# A measured shape is noisy, so its slope is taken over this distance to either side.
_SLOPE_REACH_FWHM = 0.1
# Beyond this distance, the error of the tails falls with the square of the distance (empirical).
_TAIL_REACH_FWHM = 4.0
# Sampling distorts a peak that is so many samples wide as much as the noise of so many ions would. That falls
# with the sixth power of the width, as the square of the error of a cubic's slope does.
_ROUGH_FWHM_SAMPLES, _ROUGH_SHAPE_IONS = 2.0, 1000.0

# The errors are measured on so many peaks. Some of them hide a neighbour, so a low quantile counts.
_MEASURED_PEAKS, _FEWEST_PEAKS, _QUANTILE = 16, 3, 0.4
_LEAST_IONS = 1000.0
_EDGES: Floats = np.linspace(-4.0, 4.0, 33)
_IS_CORE = np.abs(_EDGES[:-1] + 0.125) < 1.25
# No instrument is taken to be better than this. All are empirical.
_MOST_SHAPE_IONS, _LEAST_TAIL_ERROR, _WIDTH_ERROR_LIMITS = 1e5, 5e-5, (0.008, 0.05)
# These hold where there are too few large peaks to measure them.
_USUAL_SHAPE_IONS, _USUAL_TAIL_ERROR, _USUAL_WIDTH_ERROR = 1e4, 3e-4, 0.03


class ShapeTable(NamedTuple):
    """The peak shape at even steps from `FIRST_U` to `LAST_U`, with its errors."""

    cumulative: Floats
    """The share of a peak's ions that arrive before each step."""
    density: Floats
    """The slope of `cumulative`, per width."""
    ions: float
    """N of the formula above."""
    tail_error: float
    """As a share of the peak's ions, per width."""
    width_error: float
    """How far the width of one peak lies from the width curve, as a relative standard deviation."""
    a: float
    """That of the mass axis, which turns a width in ``mz**exponent`` into samples."""


@inlined_kernel
def look_up(table: Floats, u: float) -> float:
    """Interpolate `ShapeTable.cumulative` or `ShapeTable.density` at a distance `u` from the centre."""
    step = min(max((u - FIRST_U) * _STEPS_PER_FWHM, 0.0), table.size - 1.001)
    whole = int(step)
    before = table[np.uint64(whole)]  # An unsigned index spares the test for a negative one.
    return float(before + (step - whole) * (table[np.uint64(whole + 1)] - before))


@inlined_kernel
def shape_variance(share: float, u: float, bin_fwhm: float, shape_ions: float, tail_error: float) -> float:
    """Return the variance of the `share` of a peak in a bin that lies `u` widths from it."""
    tail = tail_error * bin_fwhm * _TAIL_REACH_FWHM**2 / max(u * u, _TAIL_REACH_FWHM**2)
    return abs(share) / shape_ions + tail * tail


@inlined_kernel
def shape_at(shape: ShapeTable, fwhm: float) -> ShapeTable:
    """Return the table for a peak of this width in ``mz**exponent``. Few samples give a rough shape."""
    ratio = _ROUGH_FWHM_SAMPLES / (shape.a * fwhm)
    cube = ratio * ratio * ratio
    ions = 1.0 / (1.0 / shape.ions + cube * cube / _ROUGH_SHAPE_IONS)
    return ShapeTable(shape.cumulative, shape.density, ions, shape.tail_error, shape.width_error, shape.a)


def tabulate_shape(model: PeakModel, spectrum: CorrectedSpectrum, variance_to_mean: float) -> ShapeTable:
    """Tabulate the shape of `model`, and measure its errors on the sum `spectrum`."""
    cumulative = cubic_shares(KNOTS, model.shape.cumulative, _U)
    before, after = (np.interp(_U + step, _U, cumulative) for step in (-_SLOPE_REACH_FWHM, _SLOPE_REACH_FWHM))
    density = (after - before) / (2.0 * _SLOPE_REACH_FWHM)
    ions, tail_error, width_error = _measure_errors(model, spectrum, variance_to_mean, cumulative, density)
    ions = 1.0 / (1.0 / ions + 1.0 / max(model.shape.ions, 100.0))
    return ShapeTable(cumulative, density, ions, tail_error, width_error, float(model.axis.a))


def _measure_errors(
    model: PeakModel,
    spectrum: CorrectedSpectrum,
    variance_to_mean: float,
    cumulative: Floats,
    density: Floats,
) -> tuple[float, float, float]:
    """Fit the area, place and width of the largest peaks, and see by how much more than noise they misfit."""
    centre = model.found.centre[np.argsort(-model.found.strength, kind="stable")[:_MEASURED_PEAKS]]
    fwhm = model.width.fwhm(centre - model.axis.b)
    counts = ions_in_bins(spectrum, _EDGES, centre, fwhm) / variance_to_mean
    level = baseline_at(centre, spectrum, model.peak_free_regions, model.axis, variance_to_mean)
    net = counts - (level * fwhm / variance_to_mean)[:, None] * np.diff(_EDGES)
    usable = np.isfinite(net).all(axis=1) & (net[:, _IS_CORE].sum(axis=1) > _LEAST_IONS)
    if usable.sum() < _FEWEST_PEAKS:
        return _USUAL_SHAPE_IONS, _USUAL_TAIL_ERROR, _USUAL_WIDTH_ERROR
    net, variance = net[usable], np.abs(counts[usable]) + 1.0
    area = net[:, _IS_CORE].sum(axis=1)
    shift, width = np.zeros(area.size), np.ones(area.size)
    for _ in range(4):
        u = (_EDGES - shift[:, None]) / width[:, None]
        slope = np.interp(u, _U, density) * (area / width)[:, None]
        share = np.diff(np.interp(u, _U, cumulative))
        design = np.stack([share, -np.diff(slope), -np.diff(slope * u)], axis=2)[:, _IS_CORE]
        weighted = design.transpose(0, 2, 1) / variance[:, None, _IS_CORE]
        residual = net - area[:, None] * share
        normal = weighted @ design + 1e-12 * np.eye(3)
        step = np.linalg.solve(normal, weighted @ residual[:, _IS_CORE, None])[:, :, 0]
        area = np.clip(area + step[:, 0], 0.5 * area, 2.0 * area)
        shift, width = shift + step[:, 1].clip(-0.2, 0.2), width + step[:, 2].clip(-0.1, 0.1)

    # A misfit of A**2 * S / N raises chi-squared per degree of freedom by A / N.
    chi_squared = (residual**2 / variance)[:, _IS_CORE].sum(axis=1) / (_IS_CORE.sum() - 3)
    inverse_ions = np.quantile((chi_squared - 1.0) / area, _QUANTILE)
    tails = ((residual**2 - variance) / area[:, None] ** 2)[:, ~_IS_CORE]
    tail_error = np.sqrt(max(np.median(tails), 0.0)) / (_EDGES[1] - _EDGES[0])
    # Half of a normal distribution lies within 0.67 standard deviations. Counting gives 0.5 / A of variance.
    width_variance = np.median((width - 1.0) ** 2) / 0.67**2 - np.median(0.5 / area)
    return (
        1.0 / max(float(inverse_ions), 1.0 / _MOST_SHAPE_IONS),
        max(float(tail_error), _LEAST_TAIL_ERROR),
        float(np.clip(np.sqrt(max(width_variance, 0.0)), *_WIDTH_ERROR_LIMITS)),
    )
