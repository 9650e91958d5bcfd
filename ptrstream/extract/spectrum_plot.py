"""Choose the points and curves with which a range of m/z of the last spectrum is drawn.

A spectrum has far more samples than a screen has pixels. The points are thinned so that no peak is lost.
Heights are counts per second in a sample for a TOF, and intensities for an Orbitrap.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream.chem.common_ions import COMMON_FORMULAS
from ptrstream.chem.formula import parse_ion
from ptrstream.extract.targets import REAGENT_IONS
from ptrstream.extract.tof.windows import LEFT_OUT
from ptrstream.extract.view import PointView, SpectrumView, View
from ptrstream.model import CHEMISTRY_MARK, Flag, Floats, Ints, Singles

_MAX_CURVES = 40
"""With more peaks than this in the range, their own curves are not drawn."""
_TOF_CURVE_POINTS = 200
_FAINTEST_SHARE = 1e-3
"""The curve of a TOF peak ends where it falls below this share of its height."""
_GAUSSIAN_OFFSETS_FWHM = np.linspace(-1.6, 1.6, 41)
"""Where the curve of an Orbitrap peak is drawn. At both ends it is down to about `_FAINTEST_SHARE`."""
_WIDEST_PROFILE = 2e-3
"""An Orbitrap's profile is drawn only in a range narrower than this share of m/z. In a wider range a
peak is a few pixels wide at most, and is drawn as a stick."""
_PROFILE_GAP_STEPS = 2.5
"""Profile points that are further apart than this many usual steps are not joined by a line."""
_RIGHT_MARGIN = 1.02
"""The whole range of an Orbitrap ends at this multiple of the m/z of its last peak."""
_SAME_ION_MZ = 1e-3


class PlotLine(NamedTuple):
    """A line of the plot. Both arrays have the shape (points)."""

    mz: Floats
    height: Singles


class PlotPeak(NamedTuple):
    """A listed peak in the range of the plot."""

    name: str
    mz: float
    low_mz: float
    high_mz: float
    """The ends of its window. They are NaN if it has no window of its own."""
    cps: float
    flags: Flag
    curve: PlotLine | None
    """The fitted shape of this ion alone."""


class SpectrumPlot(NamedTuple):
    """All that is drawn for one range of m/z."""

    time_ns: int
    low_mz: float
    high_mz: float
    measured: PlotLine
    decimated: bool
    """Whether `measured` has only some of the points."""
    fit: Singles | None
    """The sum of all fitted ions and the baseline, at the m/z of `measured`."""
    peaks: list[PlotPeak]
    baseline: Singles | None = None
    """A TOF's baseline, at the m/z of `measured`."""
    threshold: PlotLine | None = None
    """The height up to which an Orbitrap's peak counts as noise."""
    spectra: int = 1
    """How many spectra `measured` is the mean of."""
    sticks: bool = False
    """Whether `measured` holds centroids, which must not be joined by a line."""


def spectrum_plot(
    view: View, low_mz: float, high_mz: float, max_points: int, chemistry: str = ""
) -> SpectrumPlot:
    """Prepare a range of the last spectrum for drawing.

    Args:
        view: The last spectrum, from the engine.
        low_mz: The start of the range.
        high_mz: The end of the range, or infinity for the end of the spectrum.
        max_points: About how many points the measured line may have.
        chemistry: Which spectrum to draw, if an Orbitrap measures several at the same time.
    """
    if isinstance(view, PointView):
        view = next((other for other in view.beside if other.chemistry == chemistry), view)
        return _orbitrap_plot(view, low_mz, high_mz, max_points)
    return _tof_plot(view, low_mz, high_mz, max_points)


def _tof_plot(view: SpectrumView, low_mz: float, high_mz: float, max_points: int) -> SpectrumPlot:
    axis, size = view.last.axis, view.signal.size
    if high_mz == math.inf:
        high_mz = max(float(axis.mz(size - 1.0)), low_mz)
    # One sample beyond each end is included, so that the line reaches the edges of the plot.
    first = int(np.clip(axis.index(low_mz), 0, size))
    stop = int(np.clip(axis.index(high_mz) + 2, 0, size))
    samples = first + _extreme_indices(view.signal[first:stop], max_points)
    baseline = np.where(np.isnan(view.signal[samples]), np.nan, view.baseline(samples))
    unlisted_mz = view.model.correction.true_mz(view.last.pattern.mz[view.listed_mz.size :])
    peak_mz = np.concatenate([view.listed_mz, unlisted_mz])
    is_fitted = view.last.windows.carrier != LEFT_OUT
    shown = np.flatnonzero(is_fitted & (peak_mz >= low_mz) & (peak_mz <= high_mz))
    peaks = [
        PlotPeak(
            name=_name_of(view, peak),
            mz=float(peak_mz[peak]),
            low_mz=float(view.edges[0, peak]),
            high_mz=float(view.edges[1, peak]),
            cps=float(view.last.cps[peak]),
            flags=Flag(int(view.last.ion_flags[peak])),
            curve=_tof_curve(view, peak, first, stop) if shown.size <= _MAX_CURVES else None,
        )
        for peak in shown[np.argsort(peak_mz[shown])].tolist()
    ]
    return SpectrumPlot(
        time_ns=int(view.last.time_ns),
        low_mz=low_mz,
        high_mz=high_mz,
        measured=PlotLine(axis.mz(samples.astype(np.float64)), view.signal[samples]),
        decimated=samples.size < stop - first,
        fit=(baseline + view.fit[samples]).astype(np.float32),
        peaks=peaks,
        baseline=baseline.astype(np.float32),
    )


def _tof_curve(view: SpectrumView, peak: int, first: int, stop: int) -> PlotLine | None:
    """Return the visible part of the fitted shape of one ion, between the samples `first` and `stop`."""
    heights = view.curve(peak, first, stop)
    if heights is None or not heights.size:
        return None
    visible = np.flatnonzero(np.abs(heights) > _FAINTEST_SHARE * np.abs(heights).max())
    start, end = (max(visible[0] - 1, 0), visible[-1] + 2) if visible.size else (0, 0)
    part = heights[start:end].astype(np.float32)
    kept = _extreme_indices(part, _TOF_CURVE_POINTS)
    return PlotLine(view.last.axis.mz((first + start + kept).astype(np.float64)), part[kept])


def _name_of(view: SpectrumView, peak: int) -> str:
    if peak < len(view.peaks):
        return view.peaks[peak].name or _source_ion_name(view.peaks[peak].mz)
    # The common ions follow the list, in their own order.
    formulas = COMMON_FORMULAS[peak - len(view.peaks) :]
    return f"{formulas[0]} (not listed)" if formulas else "not listed"


def _source_ion_name(mz: float) -> str:
    """Name an ion of the ion source. The engine fits those even if the peak list lacks them."""
    formulas = (ion for ion in (*REAGENT_IONS, "NO+") if abs(parse_ion(ion).mz - mz) < _SAME_ION_MZ)
    return f"{next(formulas, f'm/z {mz:g}')} (source)"


def _extreme_indices(heights: Singles, max_points: int) -> Ints:
    """Return the indices of the lowest and the highest value in each of ``max_points / 2`` bins."""
    if heights.size <= max_points:
        return np.arange(heights.size)
    width = math.ceil(heights.size / (max_points // 2))
    bins = np.pad(heights, (0, -heights.size % width), constant_values=np.nan).reshape(-1, width)
    unknown, starts = np.isnan(bins), np.arange(0, heights.size, width)
    lowest = np.where(unknown, np.inf, bins).argmin(axis=1)
    highest = np.where(unknown, -np.inf, bins).argmax(axis=1)
    return np.union1d(starts + lowest, starts + highest)


def _orbitrap_plot(view: PointView, low_mz: float, high_mz: float, max_points: int) -> SpectrumPlot:
    if high_mz == math.inf:
        high_mz = max(_RIGHT_MARGIN * float(view.sticks[0].max(initial=1.0)), low_mz)
    shown = np.flatnonzero((view.mz >= low_mz) & (view.mz <= high_mz) & np.isfinite(view.edges[0]))
    shown = shown[np.argsort(view.mz[shown])]
    found = shown[np.isfinite(view.centre[shown])].tolist()

    mz, height = _between(view.profile or view.sticks, low_mz, high_mz)
    sticks = view.profile is None or mz.size > max_points or high_mz - low_mz > _WIDEST_PROFILE * high_mz
    decimated, fit = False, None
    if sticks:
        mz, height = _between(view.sticks, low_mz, high_mz)
        if decimated := mz.size > max_points:
            kept = _highest_sticks((mz - low_mz) / (high_mz - low_mz), height, max_points)
            mz, height = mz[kept], height[kept]
    else:
        mz, height = _break_at_gaps(mz, height)
        fit = sum((view.curve(peak, mz) for peak in found), np.zeros(mz.size)).astype(np.float32)

    curves = {peak: _orbitrap_curve(view, peak) for peak in found} if shown.size <= _MAX_CURVES else {}
    suffix = CHEMISTRY_MARK + view.chemistry if view.chemistry else ""
    peaks = [
        PlotPeak(
            name=view.peaks[peak].name + suffix,
            mz=float(view.mz[peak]),
            low_mz=float(view.edges[0, peak]),
            high_mz=float(view.edges[1, peak]),
            cps=float(view.height[peak]),
            flags=Flag(int(view.ion_flags[peak])),
            curve=curves.get(peak),
        )
        for peak in shown.tolist()
    ]
    return SpectrumPlot(
        time_ns=view.time_ns,
        low_mz=low_mz,
        high_mz=high_mz,
        measured=PlotLine(mz, height.astype(np.float32)),
        decimated=decimated,
        fit=fit,
        peaks=peaks,
        threshold=_noise_threshold(view, low_mz, high_mz),
        spectra=view.spectra,
        sticks=sticks,
    )


def _between(points: tuple[Floats, Floats], low_mz: float, high_mz: float) -> tuple[Floats, Floats]:
    part = slice(*np.searchsorted(points[0], [low_mz, high_mz]))
    return points[0][part], points[1][part]


def _highest_sticks(position: Floats, height: Floats, bin_count: int) -> Ints:
    """Return the index of the highest stick in each bin. `position` runs from 0 to 1 across the plot."""
    bins = np.minimum((position * bin_count).astype(np.int64), bin_count - 1)
    order = np.lexsort((-height, bins))
    return order[np.unique(bins[order], return_index=True)[1]]


def _break_at_gaps(mz: Floats, height: Floats) -> tuple[Floats, Floats]:
    """Insert a NaN into each gap of a profile. A line across the gap would show what was never measured."""
    if mz.size <= 2:
        return mz, height
    gaps = 1 + np.flatnonzero(np.diff(mz) > _PROFILE_GAP_STEPS * np.median(np.diff(mz)))
    return np.insert(mz, gaps, (mz[gaps - 1] + mz[gaps]) / 2), np.insert(height, gaps, np.nan)


def _orbitrap_curve(view: PointView, peak: int) -> PlotLine:
    mz = view.centre[peak] + view.fwhm[peak] * _GAUSSIAN_OFFSETS_FWHM
    return PlotLine(mz, view.curve(peak, mz).astype(np.float32))


def _noise_threshold(view: PointView, low_mz: float, high_mz: float) -> PlotLine | None:
    if not view.threshold[0].size:
        return None
    mz = np.unique(np.clip([low_mz, *view.threshold[0], high_mz], low_mz, high_mz))
    return PlotLine(mz, np.interp(mz, *view.threshold).astype(np.float32))
