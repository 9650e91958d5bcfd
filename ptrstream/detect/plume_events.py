"""Make the events that report the start and the end of a plume."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ptrstream.detect.attribution import likely_source
from ptrstream.detect.flagged_values import FAR_OFF, has_interference
from ptrstream.detect.plume import (
    AREA,
    AREA_VARIANCE,
    FLAGGED_AREA,
    FLAGGED_SECONDS,
    SECONDS,
    TRACER_CHANNEL,
    Plume,
)
from ptrstream.detect.tracers import UNKNOWN, Tracers
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Flag, Floats, Ion, Mask
from ptrstream.quantify.calibration.regression import orthogonal_line

_NAMED_IONS = 3
# An ion that never passed its own test is listed if its mean over the plume is this far above the noise.
_CLEAR_SIGMAS = 5.0
# An ion that passed its test, and a tracer, need only this much.
_LEAST_SIGMAS = 2.0
# Any ion is listed if one spectrum is this far above the noise, however long the plume is.
_CLEAR_PEAK_SIGMAS = 8.0

# The share of an ion's area that must be free of the flags `FAR_OFF`: for a ratio, and to be the tracer.
_RATIO_SOUND_SHARE, _TRACER_SOUND_SHARE = 0.1, 0.5
# An ion that had an interference for more than this share of the time says nothing about the source.
_MOST_INTERFERENCE_SHARE = 0.25
# A source is named only if it still fits when values beyond the detector's range are off by these factors.
_OUT_OF_RANGE_FACTORS = {Flag.SATURATED: (3.0,), Flag.NONLINEAR: (0.5, 2.0)}

# On a spectrum, these flags only mean that some ion has them.
_OF_SINGLE_IONS = Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED
# The flags that put the size of a rise in doubt are named in the message. The event's data have all flags.
_TOLD_OF_ION = FAR_OFF | (Flag.UNRESOLVED | Flag.OVERLAPPED).value
_TOLD_OF_SPECTRUM = Flag.INTERFERENCE | Flag.REAGENT_DEPLETED | Flag.AXIS_HELD | Flag.UNCALIBRATED


class UnitConversion(NamedTuple):
    """Converts each watched ion's signal to its reported value: ``signal * factor - offset``."""

    ions: tuple[Ion, ...]
    factor: Floats
    offset: Floats
    in_ppb: Mask
    other_unit: str
    """The unit of the ions that are not in ppb."""


def onset_event(plume: Plume, time_ns: int, mode: str, conversion: UnitConversion) -> Event:
    """Return the event for the start of a plume. It names the risen ions, the largest rise first."""
    order = _largest_first(plume, plume.members, conversion)
    flags = {conversion.ions[ion].name: Flag(plume.ion_flags.item(ion)).text for ion in order}
    data = {
        "id": plume.id,
        "start": iso_time(plume.start_ns),
        "mode": mode,
        "ions": list(flags),
        "ion_flags": {name: text for name, text in flags.items() if text},
    }
    return Event("plume_onset", time_ns, f"a plume has begun: {_list_ions(plume, order, conversion)}", data)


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
            the strongest ion whose values are sound.
        tracers: The table that names the sources.
    """
    area, mean, error = plume.means()
    background_variance = plume.background_variance()
    listed = (plume.members & (mean > _LEAST_SIGMAS * error)) | (mean > _CLEAR_SIGMAS * error)
    has_clear_peak = plume.peak > _CLEAR_PEAK_SIGMAS * np.sqrt(plume.peak_variance + background_variance)
    # One odd spectrum beside a large neighbour is no rise.
    listed |= has_clear_peak & (plume.members | (plume.ion_flags & Flag.OVERLAPPED.value == 0))
    listed[plume.height_sigmas.argmax()] = True
    order = _largest_first(plume, listed, conversion)
    bins = np.array(plume.bins)
    if tracer is None or (isinstance(tracer, str) and not bins[:, SECONDS, TRACER_CHANNEL].any()):
        sound = [ion for ion in order if _sound_share(bins, ion) > _TRACER_SOUND_SHARE]
        tracer = next((ion for ion in sound if plume.members[ion]), (sound or order)[0])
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
            "flags": Flag(plume.ion_flags.item(ion)).text,
            "lower_limit": bool(plume.lower_limit[ion]),
        }
    source = _source(plume, bins, listed, conversion, tracers)
    flags = Flag(plume.flags) & ~_OF_SINGLE_IONS
    data: dict[str, Any] = {
        "id": plume.id,
        "start": iso_time(plume.start_ns),
        "end": iso_time(plume.end_ns),
        "peak_time": iso_time(int(plume.peak_ns[order[0]])),
        "mode": mode,
        "ended": ended,
        "flags": flags.text,
        "ions": ions,
        "tracer": tracer if isinstance(tracer, str) else conversion.ions[tracer].name,
        **_position_and_wind(plume, order[0]),
        "source": source,
    }
    first = next(iter(ions.values()))
    rise = float(f"{first['enhancement'] or 0.0:.4g}")
    message = (
        f"a plume of {(plume.end_ns - plume.start_ns) / 1e9:.4g} s: {_list_ions(plume, order, conversion)}; "
        f"the strongest rose by {rise:g} {first['unit']}"
        + (" or more (a lower limit)" if first["lower_limit"] else "")
        + {"step": " and stayed", "interrupted": " before the watch was interrupted"}.get(ended, "")
        + (f"; all values are flagged {_in_words(told)}" if (told := flags & _TOLD_OF_SPECTRUM) else "")
        + ("" if source["name"] == UNKNOWN else f"; likely source: {source['name']}")
    )
    return Event("plume", time_ns, message, data)


def _largest_first(plume: Plume, chosen: Mask, conversion: UnitConversion) -> list[int]:
    """Return the chosen ions by falling enhancement. Those in ppb come before those in another unit."""
    ions = np.flatnonzero(chosen)
    enhancement = plume.peak[ions] * conversion.factor[ions]
    order: list[int] = ions[np.lexsort((-enhancement, ~conversion.in_ppb[ions]))].tolist()
    return order


def _sound_share(bins: Floats, ion: int) -> float:
    """Return the share of an ion's area in time bins without a flag of `FAR_OFF`."""
    area, is_sound = np.maximum(bins[:, AREA, ion], 0.0), bins[:, FLAGGED_SECONDS, ion] == 0.0
    return 1.0 if is_sound.all() else float(area[is_sound].sum() / (area.sum() or 1.0))


def _source(
    plume: Plume, bins: Floats, listed: Mask, conversion: UnitConversion, tracers: Tracers
) -> dict[str, Any]:
    """Return the likely source, such that it does not rest on the size of a flagged value."""
    area, mean, error = plume.means()
    totals = bins.sum(axis=0)[:, :TRACER_CHANNEL]
    seconds, flagged_area, flagged_s = totals[SECONDS], totals[FLAGGED_AREA], totals[FLAGGED_SECONDS]
    interfered = has_interference(plume.ion_flags)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(interfered, (area - flagged_area) / (seconds - flagged_s), mean)
        flagged_mean = flagged_area / seconds
    # A small rise is hidden in an ion that was already in another plume.
    unknown = plume.background.already_raised & ~listed
    unknown |= interfered & (flagged_s > _MOST_INTERFERENCE_SHARE * seconds)
    to_ppb = np.where(conversion.in_ppb & ~unknown, conversion.factor, np.nan)
    source = likely_source(tracers, conversion.ions, mean * to_ppb, error * to_ppb)
    for flag, factors in _OUT_OF_RANGE_FACTORS.items():
        doubtful = plume.ion_flags & flag.value > 0
        for factor in factors if doubtful.any() and source["name"] != UNKNOWN else ():
            other_mean = mean + (factor - 1.0) * doubtful * flagged_mean
            other = likely_source(tracers, conversion.ions, other_mean * to_ppb, error * to_ppb)
            if other["name"] != source["name"]:
                doubt = f"{source['name']} fits, but that rests on {flag.text} values"
                source = {"name": UNKNOWN, "evidence": [doubt, *source["evidence"]]}
                break
    if flagged := _largest_first(plume, listed & (plume.ion_flags & FAR_OFF > 0), conversion):
        source["evidence"].append(f"flagged: {_list_ions(plume, flagged, conversion)}")
    return source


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
    shape (bins, 5, ions + 1), without those in which either value may be far off. It is NaN if the tracer
    did not rise, or if too few bins are left.
    """
    if tracer == ion:
        return 1.0, 0.0
    column = TRACER_CHANNEL if isinstance(tracer, str) else tracer
    if min(_sound_share(bins, ion), _sound_share(bins, column)) < _RATIO_SOUND_SHARE:
        return math.nan, math.nan
    usable = (bins[:, SECONDS, [ion, column]] > 0.0) & (bins[:, FLAGGED_SECONDS, [ion, column]] == 0.0)
    both = bins[usable.all(axis=1)]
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
    """Return the mean excess in each of one column's bins, shape (bins, 5), and its error."""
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


def _list_ions(plume: Plume, ions: Sequence[int], conversion: UnitConversion) -> str:
    """Name the first few ions, each with the flags that put its rise in doubt."""
    names = []
    for ion in ions[:_NAMED_IONS]:
        told = Flag(plume.ion_flags.item(ion) & _TOLD_OF_ION)
        names.append(conversion.ions[ion].name + (f" ({_in_words(told)})" if told else ""))
    more = len(ions) - _NAMED_IONS
    return ", ".join(names) + (f" and {more} more" if more > 0 else "")


def _in_words(flags: Flag) -> str:
    return flags.text.replace(";", ", ")
