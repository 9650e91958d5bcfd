"""The last spectrum, with as few points as show all its peaks."""

import math

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.extract.targets import REAGENT_IONS
from ptrstream.extract.view import PointView, SpectrumView, View
from ptrstream.model import CHEMISTRY_MARK, Flag, Floats, Ints, Singles
from ptrstream.web.api.json_text import Answer, milliseconds, single
from ptrstream.web.api.query import Query, refuse

PARAMETERS = ("low", "high", "points", "chemistry")
_MOST_CURVES = 40
_CURVE_POINTS = 200
_FAINTEST_SHARE = 1e-3
_WIDEST_PROFILE = 2e-3
"""Of m/z. In a wider range a peak is a few pixels wide at most."""


def read_query(query: Query) -> tuple[float, float, int, str]:
    low, high = query.number("low") or 0.0, query.number("high")
    if high is not None and high <= max(low, 0.0):
        refuse("high", "must be above low, and above 0")
    return max(low, 0.0), math.inf if high is None else high, query.points(), query.text("chemistry") or ""


def spectrum(view: View, low: float, high: float, points: int, chemistry: str = "") -> Answer:
    if isinstance(view, PointView):
        view = next((other for other in view.beside if other.chemistry == chemistry), view)
        return _of_points(view, low, high, points)
    return _of_samples(view, low, high, points)


def _of_samples(view: SpectrumView, low: float, high: float, points: int) -> Answer:
    axis, size = view.last.axis, view.signal.size
    if high == math.inf:
        high = max(float(axis.mz(size - 1.0)), low)
    first, stop = (int(np.clip(axis.index(mz) + more, 0, size)) for mz, more in ((low, 0), (high, 2)))
    samples = first + _extremes(view.signal[first:stop], points)
    baseline = np.where(np.isnan(view.signal[samples]), np.nan, view.baseline(samples))
    shown = np.flatnonzero((view.pattern.mz >= low) & (view.pattern.mz <= high))
    shown = shown[np.argsort(view.pattern.mz[shown])].tolist()
    return {
        "time_ms": milliseconds(int(view.last.time_ns)),
        "low": low,
        "high": high,
        "spectra": 1,
        "sticks": False,
        "threshold": None,
        "decimated": samples.size < stop - first,
        "mz": _mz(view, samples),
        "signal": view.signal[samples],
        "baseline": baseline.astype(np.float32),
        "fit": (baseline + view.fit[samples]).astype(np.float32),
        "peaks": [
            {
                "name": view.peaks[peak].name or _source_name(view.peaks[peak].mz),
                "mz": round(float(view.pattern.mz[peak]), 5),
                "low": single(view.edges[0, peak]),
                "high": single(view.edges[1, peak]),
                "cps": single(view.last.cps[peak]),
                "flags": Flag(int(view.last.ion_flags[peak])).text,
                "curve": _curve(view, peak, first, stop) if len(shown) <= _MOST_CURVES else None,
            }
            for peak in shown
        ],
    }


def _of_points(view: PointView, low: float, high: float, points: int) -> Answer:
    if high == math.inf:
        high = max(1.02 * float(view.sticks[0].max(initial=1.0)), low)
    shown = np.flatnonzero((view.mz >= low) & (view.mz <= high) & np.isfinite(view.edges[0]))
    shown = shown[np.argsort(view.mz[shown])]
    found = shown[np.isfinite(view.centre[shown])].tolist()
    mz, signal = _between(view.profile or view.sticks, low, high)
    sticks = view.profile is None or mz.size > points or high - low > _WIDEST_PROFILE * high
    decimated = False
    if sticks:
        mz, signal = _between(view.sticks, low, high)
        if decimated := mz.size > points:
            stretch = np.minimum(((mz - low) / (high - low) * points).astype(np.int64), points - 1)
            order = np.lexsort((-signal, stretch))
            kept = order[np.unique(stretch[order], return_index=True)[1]]
            mz, signal = mz[kept], signal[kept]
    elif mz.size > 2:
        # A line across a gap in the points would show what was never measured.
        gaps = 1 + np.flatnonzero(np.diff(mz) > 2.5 * np.median(np.diff(mz)))
        mz, signal = np.insert(mz, gaps, (mz[gaps - 1] + mz[gaps]) / 2), np.insert(signal, gaps, np.nan)
    fit = None if sticks else sum((view.curve(peak, mz) for peak in found), np.zeros(mz.size))
    curves, threshold = {}, None
    for peak in found if shown.size <= _MOST_CURVES else ():
        along = view.centre[peak] + view.fwhm[peak] * np.linspace(-1.6, 1.6, 41)
        curves[peak] = {"mz": along.round(6), "signal": view.curve(peak, along).astype(np.float32)}
    if view.threshold[0].size:
        along = np.unique(np.clip([low, *view.threshold[0], high], low, high))
        threshold = {"mz": along.round(6), "signal": np.interp(along, *view.threshold).astype(np.float32)}
    suffix = CHEMISTRY_MARK + view.chemistry if view.chemistry else ""
    return {
        "time_ms": milliseconds(view.time_ns),
        "low": low,
        "high": high,
        "spectra": view.spectra,
        "sticks": sticks,
        "threshold": threshold,
        "decimated": decimated,
        "mz": mz.round(6),
        "signal": signal.astype(np.float32),
        "baseline": None,
        "fit": None if fit is None else fit.astype(np.float32),
        "peaks": [
            {
                "name": view.peaks[peak].name + suffix,
                "mz": round(float(view.mz[peak]), 5),
                "low": round(float(view.edges[0, peak]), 6),
                "high": round(float(view.edges[1, peak]), 6),
                "cps": single(view.height[peak]),
                "flags": Flag(int(view.ion_flags[peak])).text,
                "curve": curves.get(peak),
            }
            for peak in shown.tolist()
        ],
    }


def _between(points: tuple[Floats, Floats], low: float, high: float) -> tuple[Floats, Floats]:
    part = slice(*np.searchsorted(points[0], [low, high]))
    return points[0][part], points[1][part]


def _source_name(mz: float) -> str:
    """The engine also fits the source's ions that the list lacks, and gives them no name."""
    formula = next(
        (ion for ion in (*REAGENT_IONS, "NO+") if abs(parse_ion(ion).mz - mz) < 1e-3), f"m/z {mz:g}"
    )
    return f"{formula} (source)"


def _extremes(heights: Singles, points: int) -> Ints:
    """The places of the lowest and the highest value in each of ``points / 2`` stretches."""
    if heights.size <= points:
        return np.arange(heights.size)
    width = -(-heights.size // (points // 2))
    rows = np.pad(heights, (0, -heights.size % width), constant_values=np.nan).reshape(-1, width)
    unknown, starts = np.isnan(rows), np.arange(0, heights.size, width)
    lowest = np.where(unknown, np.inf, rows).argmin(axis=1)
    highest = np.where(unknown, -np.inf, rows).argmax(axis=1)
    return np.union1d(starts + lowest, starts + highest)


def _curve(view: SpectrumView, peak: int, first: int, stop: int) -> Answer | None:
    heights = view.curve(peak, first, stop)
    if heights is None or not heights.size:
        return None
    seen = np.flatnonzero(np.abs(heights) > _FAINTEST_SHARE * np.abs(heights).max())
    start, end = (max(seen[0] - 1, 0), seen[-1] + 2) if seen.size else (0, 0)
    part = heights[start:end].astype(np.float32)
    kept = _extremes(part, _CURVE_POINTS)
    return {"mz": _mz(view, first + start + kept), "signal": part[kept]}


def _mz(view: SpectrumView, samples: Ints) -> Floats:
    return view.last.axis.mz(samples.astype(np.float64)).round(6)
