"""The route ``spectrum``, which gives the last spectrum with its fit."""

import math

from ptrstream.extract.spectrum_plot import PlotLine, PlotPeak, spectrum_plot
from ptrstream.extract.view import PointView, View
from ptrstream.web.api.json_text import JsonObject, milliseconds, seven_digits
from ptrstream.web.api.parameters import RequestParameters, refuse

PARAMETERS = ("low", "high", "points", "chemistry")
_MZ_DECIMALS = 6


def parse_arguments(parameters: RequestParameters) -> tuple[float, float, int, str]:
    """Return the arguments of `spectrum` that follow the view."""
    low, high = max(parameters.number("low") or 0.0, 0.0), parameters.number("high")
    if high is not None and high <= low:
        refuse("high", "must be above low, and above 0")
    return (
        low,
        math.inf if high is None else high,
        parameters.max_points(),
        parameters.text("chemistry") or "",
    )


def spectrum(view: View, low: float, high: float, points: int, chemistry: str = "") -> JsonObject:
    """Answer with the spectrum from m/z `low` to `high`, in about `points` points at most."""
    plot = spectrum_plot(view, low, high, points, chemistry)
    return {
        "time_ms": milliseconds(plot.time_ns),
        "low": plot.low_mz,
        "high": plot.high_mz,
        "spectra": plot.spectra,
        "sticks": plot.sticks,
        "threshold": plot.threshold and _line_json(plot.threshold),
        "decimated": plot.decimated,
        **_line_json(plot.measured),
        "baseline": plot.baseline,
        "fit": plot.fit,
        "peaks": [_peak_json(peak, sparse=isinstance(view, PointView)) for peak in plot.peaks],
    }


def _line_json(line: PlotLine) -> JsonObject:
    return {"mz": line.mz.round(_MZ_DECIMALS), "signal": line.height}


def _peak_json(peak: PlotPeak, *, sparse: bool) -> JsonObject:
    # At high resolution a window is only a few ppm wide, so its ends need more than seven digits.
    low, high = (
        round(mz, _MZ_DECIMALS) if sparse else seven_digits(mz) for mz in (peak.low_mz, peak.high_mz)
    )
    return {
        "name": peak.name,
        "mz": round(peak.mz, 5),
        "low": low,
        "high": high,
        "cps": seven_digits(peak.cps),
        "flags": peak.flags.text,
        "curve": peak.curve and _line_json(peak.curve),
    }
