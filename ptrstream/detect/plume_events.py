"""Make the events that report the start and the end of a plume."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ptrstream.detect.attribution import likely_source
from ptrstream.detect.plume import AREA, AREA_VARIANCE, SECONDS, TRACER_CHANNEL, Plume
from ptrstream.detect.tracers import UNKNOWN, Tracers
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Floats, Ion, Mask
from ptrstream.quantify.calibration.regression import orthogonal_line

_NAMED_IONS = 3
# An ion that never passed its own test is listed if its mean over the plume is this far above the noise.
_CLEAR_SIGMAS = 5.0
# An ion that passed its test, and a tracer, need only this much.
_LEAST_SIGMAS = 2.0


class UnitConversion(NamedTuple):
    """Converts each watched ion's signal to its reported value: ``signal * factor - offset``."""

    ions: tuple[Ion, ...]
    factor: Floats
    offset: Floats
    in_ppb: Mask
    other_unit: str
    """The unit of the ions that are not in ppb."""


def onset_event(plume: Plume, time_ns: int, mode: str, ions: Sequence[Ion]) -> Event:
    """Return the event for the start of a plume. It names the risen ions, the highest first."""
    members = np.flatnonzero(plume.members)
    names = [
        ions[ion].name for ion in members[np.argsort(-plume.height_sigmas[members], kind="stable")].tolist()
    ]
    data = {"id": plume.id, "start": iso_time(plume.start_ns), "mode": mode, "ions": names}
    return Event("plume_onset", time_ns, f"a plume has begun: {_list_names(names)}", data)


def plume_event(
    plume: Plume,
    time_ns: int,
    mode: str,
    ended: str,
    conversion: UnitConversion,
    *,
    tracer: int | str | None,
    tracers: Tracers,
) -> Event:
    """Return the event for a finished plume, with its ions, their ratios and the likely source.

    Args:
        ended: How the plume ended: ``fell``, ``step`` or ``interrupted``.
        tracer: What the ratios refer to: the index of a watched ion, the name of a channel, or None for
            the strongest ion.
        tracers: The table that names the sources.
    """
    area, mean, error = plume.means()
    background_variance = plume.background_variance()
    highest = int(plume.height_sigmas.argmax())
    listed = (plume.members & (mean > _LEAST_SIGMAS * error)) | (mean > _CLEAR_SIGMAS * error)
    listed[highest] = True
    order = sorted(
        np.flatnonzero(listed).tolist(),
        key=lambda ion: (
            not plume.members[ion],
            not conversion.in_ppb[ion],
            -area[ion] * conversion.factor[ion],
        ),
    )
    bins = np.array(plume.bins)
    if tracer is None or (isinstance(tracer, str) and not bins[:, SECONDS, TRACER_CHANNEL].any()):
        tracer = order[0]
    ions = {}
    for ion in order:
        background = plume.background.level[ion] * conversion.factor[ion] - conversion.offset[ion]
        enhancement = plume.peak[ion] * conversion.factor[ion]
        ratio, ratio_err = _ratio(plume, bins, ion, tracer, conversion, background_variance)
        values = {
            "background": background,
            "peak": background + enhancement,
            "enhancement": enhancement,
            "area": area[ion] * conversion.factor[ion],
            "ratio": ratio,
            "ratio_err": ratio_err,
        }
        unit = "ppb" if conversion.in_ppb[ion] else conversion.other_unit
        ions[conversion.ions[ion].name] = {
            "unit": unit,
            **{key: _rounded(value) for key, value in values.items()},
        }
    to_ppb = np.where(conversion.in_ppb, conversion.factor, np.nan)
    source = likely_source(tracers, conversion.ions, mean * to_ppb, error * to_ppb)
    data: dict[str, Any] = {
        "id": plume.id,
        "start": iso_time(plume.start_ns),
        "end": iso_time(plume.end_ns),
        "peak_time": iso_time(int(plume.peak_ns[order[0]])),
        "mode": mode,
        "ended": ended,
        "ions": ions,
        "tracer": tracer if isinstance(tracer, str) else conversion.ions[tracer].name,
        **_position_and_wind(plume, order[0]),
        "source": source,
    }
    first = next(iter(ions.values()))
    message = (
        f"a plume of {(plume.end_ns - plume.start_ns) / 1e9:.4g} s: {_list_names(list(ions))}; "
        f"the strongest rose by {first['enhancement'] or 0.0:.4g} {first['unit']}"
        + {"step": " and stayed", "interrupted": " before the watch was interrupted"}.get(ended, "")
        + ("" if source["name"] == UNKNOWN else f"; likely source: {source['name']}")
    )
    return Event("plume", time_ns, message, data)


def _ratio(
    plume: Plume,
    bins: Floats,
    ion: int,
    tracer: int | str,
    conversion: UnitConversion,
    background_variance: Floats,
) -> tuple[float, float]:
    """Return an ion's enhancement ratio to the tracer, and its error, in their reported units.

    It is the slope of an orthogonal regression (Jensen 2023, Sect. 4.6.1) over the plume's time `bins`,
    shape (bins, 3, ions + 1). It is NaN if the tracer did not rise.
    """
    if tracer == ion:
        return 1.0, 0.0
    column = TRACER_CHANNEL if isinstance(tracer, str) else tracer
    both = bins[(bins[:, SECONDS, ion] > 0.0) & (bins[:, SECONDS, column] > 0.0)]
    if not len(both):
        return math.nan, math.nan
    (x, x_err), (y, y_err) = _bin_means(both[:, :, column]), _bin_means(both[:, :, ion])
    x_noise_variance = float(np.mean(x_err**2))
    if column == TRACER_CHANNEL:
        # A channel states no error, so the regression puts all scatter down to the ion.
        x, x_background_variance, factor = x - plume.background.tracer, 0.0, conversion.factor[ion]
        if x.size > 2:
            x_noise_variance = float(np.var(np.diff(x))) / 2.0
    else:
        x_background_variance = background_variance[column]
        factor = conversion.factor[ion] / conversion.factor[column]
    if (
        not x.mean() > _LEAST_SIGMAS * math.sqrt(x_noise_variance / x.size + x_background_variance)
        or not y.any()
    ):
        return math.nan, math.nan
    # Both backgrounds are known, so the line goes through the origin: a flat plume has a ratio too.
    with np.errstate(all="ignore"):
        line = orthogonal_line(x, x_err, y, y_err, through_origin=True)
    offset_err = math.sqrt(background_variance[ion] + line.slope**2 * x_background_variance)
    return line.slope * factor, math.hypot(line.slope_err, offset_err * x.sum() / (x @ x)) * factor


def _bin_means(bins: Floats) -> tuple[Floats, Floats]:
    """Return the mean excess in each of one column's bins, shape (bins, 3), and its error."""
    return bins[:, AREA] / bins[:, SECONDS], np.sqrt(bins[:, AREA_VARIANCE]) / bins[:, SECONDS]


def _position_and_wind(plume: Plume, strongest: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    latitude, longitude = plume.positions[strongest].tolist()
    if math.isfinite(latitude):
        found["position"] = {"latitude": latitude, "longitude": longitude}
    if wind := plume.wind.mean():
        found["wind"] = {"speed": _rounded(wind[0]), "direction": _rounded(wind[1])}
    return found


def _rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _list_names(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_IONS
    return ", ".join(names[:_NAMED_IONS]) + (f" and {more} more" if more > 0 else "")
