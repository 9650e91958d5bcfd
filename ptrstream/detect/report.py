"""The events of a plume, with its enhancement ratios by orthogonal regression (Jensen 2023, Sect. 4.6.1)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ptrstream.detect.attribution import Tracers, likely_source
from ptrstream.detect.plume import Plume
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Floats, Ion, Mask
from ptrstream.quantify.calibration.regression import orthogonal_line

_NAMED_IONS = 3
# An ion that never passed its own test is listed if its mean over the plume is this far above the noise.
_CLEAR_SIGMAS = 5.0
_LEAST_SIGMAS = 2.0


class Scale(NamedTuple):
    """From each watched ion's signal to its reported value: ``signal * factor - zero``."""

    ions: tuple[Ion, ...]
    factor: Floats
    zero: Floats
    in_ppb: Mask
    unit: str
    """Of the ions that are not in ppb."""


def onset_event(plume: Plume, time_ns: int, mode: str, ions: Sequence[Ion]) -> Event:
    members = np.flatnonzero(plume.members)
    names = [ions[at].name for at in members[np.argsort(-plume.height[members], kind="stable")].tolist()]
    data = {"id": plume.id, "start": iso_time(plume.start_ns), "mode": mode, "ions": names}
    return Event("plume_onset", time_ns, f"a plume has begun: {_some(names)}", data)


def plume_event(
    plume: Plume,
    time_ns: int,
    mode: str,
    ended: str,
    scale: Scale,
    *,
    tracer: int | str | None,
    tracers: Tracers,
) -> Event:
    """`tracer` is the place of an ion, or the name of a channel."""
    area, mean, error = plume.means()
    level_variance = plume.level_variance()
    leader = int(plume.height.argmax())
    listed = (plume.members & (mean > _LEAST_SIGMAS * error)) | (mean > _CLEAR_SIGMAS * error)
    listed[leader] = True
    order = sorted(
        np.flatnonzero(listed).tolist(),
        key=lambda at: (not plume.members[at], not scale.in_ppb[at], -area[at] * scale.factor[at]),
    )
    bins = np.array(plume.bins)
    if tracer is None or (isinstance(tracer, str) and not bins[:, 2, -1].any()):
        tracer = order[0]
    ions = {}
    for at in order:
        background = plume.footing.level[at] * scale.factor[at] - scale.zero[at]
        enhancement = plume.peak[at] * scale.factor[at]
        ratio, ratio_err = _ratio(plume, bins, at, tracer, scale, level_variance)
        values = {
            "background": background,
            "peak": background + enhancement,
            "enhancement": enhancement,
            "area": area[at] * scale.factor[at],
            "ratio": ratio,
            "ratio_err": ratio_err,
        }
        unit = "ppb" if scale.in_ppb[at] else scale.unit
        ions[scale.ions[at].name] = {"unit": unit, **{key: _number(value) for key, value in values.items()}}
    to_ppb = np.where(scale.in_ppb, scale.factor, np.nan)
    source = likely_source(tracers, scale.ions, mean * to_ppb, error * to_ppb)
    data: dict[str, Any] = {
        "id": plume.id,
        "start": iso_time(plume.start_ns),
        "end": iso_time(plume.end_ns),
        "peak_time": iso_time(int(plume.peak_ns[order[0]])),
        "mode": mode,
        "ended": ended,
        "ions": ions,
        "tracer": tracer if isinstance(tracer, str) else scale.ions[tracer].name,
        **_surroundings(plume, order[0]),
        "source": source,
    }
    first = next(iter(ions.values()))
    message = (
        f"a plume of {(plume.end_ns - plume.start_ns) / 1e9:.4g} s: {_some(list(ions))}; "
        f"the strongest rose by {first['enhancement'] or 0.0:.4g} {first['unit']}"
        + {"step": " and stayed", "interrupted": " before the watch was interrupted"}.get(ended, "")
        + ("" if source["name"] == "unknown" else f"; likely source: {source['name']}")
    )
    return Event("plume", time_ns, message, data)


def _ratio(
    plume: Plume, bins: Floats, at: int, tracer: int | str, scale: Scale, level_variance: Floats
) -> tuple[float, float]:
    if tracer == at:
        return 1.0, 0.0
    place = -1 if isinstance(tracer, str) else tracer
    both = bins[(bins[:, 2, at] > 0.0) & (bins[:, 2, place] > 0.0)]
    if not len(both):
        return math.nan, math.nan
    y, y_err = both[:, 0, at] / both[:, 2, at], np.sqrt(both[:, 1, at]) / both[:, 2, at]
    x, x_err = both[:, 0, place] / both[:, 2, place], np.sqrt(both[:, 1, place]) / both[:, 2, place]
    if place < 0:
        # A channel states no error, so all scatter is laid on the ion.
        x, x_variance, factor = x - plume.footing.tracer, 0.0, scale.factor[at]
    else:
        x_variance, factor = level_variance[place], scale.factor[at] / scale.factor[place]
    own_variance = float(np.var(np.diff(x))) / 2.0 if place < 0 and x.size > 2 else float(np.mean(x_err**2))
    if not x.mean() > _LEAST_SIGMAS * math.sqrt(own_variance / x.size + x_variance) or not y.any():
        return math.nan, math.nan
    # Both backgrounds are known, so the line goes through the origin: a flat plume has a ratio too.
    with np.errstate(all="ignore"):
        line = orthogonal_line(x, x_err, y, y_err, through_origin=True)
    from_levels = math.sqrt(level_variance[at] + line.slope**2 * x_variance) * x.sum() / (x @ x)
    return line.slope * factor, math.hypot(line.slope_err, from_levels) * factor


def _surroundings(plume: Plume, strongest: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    latitude, longitude = plume.positions[strongest].tolist()
    if math.isfinite(latitude):
        found["position"] = {"latitude": latitude, "longitude": longitude}
    east, north, vectors, speeds, with_speed = plume.wind
    if vectors or with_speed:
        length = math.hypot(east, north)
        speed = (length / vectors if vectors else speeds / with_speed) if with_speed else math.nan
        direction = round(math.degrees(math.atan2(east, north)), 2) % 360.0 if length > 1e-9 else math.nan
        found["wind"] = {"speed": _number(speed), "direction": _number(direction)}
    return found


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_IONS
    return ", ".join(names[:_NAMED_IONS]) + (f" and {more} more" if more > 0 else "")
