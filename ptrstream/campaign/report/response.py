"""The sections on quantification: zeros, sensitivities, transmission and detection limits."""

import json
import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import numpy as np

from ptrstream.campaign.report import blocks
from ptrstream.campaign.report.event_summary import EventSummary
from ptrstream.campaign.report.ion_means import IonMean
from ptrstream.campaign.report.operation import time_axis_of
from ptrstream.campaign.report.result_summary import PLOTTED_STANDARDS, ResultSummary
from ptrstream.model import Origin
from ptrstream.quantify.transmission import transmission as transmission_at


def zeros(summary: ResultSummary, events: EventSummary) -> Iterator[blocks.Block]:
    """Yield a plot over time for each of the ions with the largest background."""
    if short := events.counts["zero_rejected"]:
        yield f"Zeros that were too short to use: {short:,}."
    if not events.zero_ions:
        if any(math.isfinite(mean.mean("background_ppb")) for mean in summary.means.ions.values()):
            yield "No zero ended in this range. The background comes from zeros outside it."
        else:
            yield (
                "No zero was measured, so no background is subtracted. Zeros need a mode named zero in "
                "[[modes]]."
            )
        return
    unit = "counts per second (ncps)" if summary.counted else "intensity"
    yield f"The largest backgrounds, as each zero measured them live, in normalised {unit}."
    for name in events.zero_ions:
        traces = blocks.over_time(events.bins, ("zero", name), "zero", blocks.BLUE)
        yield blocks.Plot(
            name,
            traces,
            time_axis_of(summary),
            blocks.axis(summary.unit("ncps"), rangemode="tozero"),
            160,
            half=True,
        )


def sensitivities(summary: ResultSummary, events: EventSummary) -> Iterator[blocks.Block]:
    """Yield each standard's calibrations over time, and the mean sensitivity of all ions by m/z."""
    if not events.calibrations:
        yield "No calibration was evaluated in this range."
    if events.standards:
        yield (
            "Blue dots are accepted calibrations and red crosses rejected ones, both as judged live. Grey "
            "is the sensitivity from a standard that the values were computed with: the final one where "
            "they are final."
            + (
                f" Only the first {PLOTTED_STANDARDS} compounds are shown."
                * (len(events.standards) == PLOTTED_STANDARDS)
            )
        )
    for name in events.standards:
        traces = [
            *blocks.over_time(summary.bins, ("in use", name), "in use", "#aaa", size=3),
            *blocks.over_time(events.bins, ("accepted", name), "accepted", blocks.BLUE),
            *blocks.over_time(events.bins, ("rejected", name), "rejected", blocks.RED, size=9, symbol="x"),
        ]
        y = blocks.axis(f"{summary.unit('ncps')}/ppb", rangemode="tozero")
        yield (
            blocks.Plot(name, traces, time_axis_of(summary), y, 160, half=True)
            if traces
            else f"{name}: no values."
        )
    if (count := events.counts["calibration_rejected"]) > len(events.rejections):
        yield f"The first {len(events.rejections)} of {count:,} rejections:"
    if events.rejections:
        yield blocks.Table(
            ("rejected", "why"),
            [(blocks.time_text(time_ns), reason) for time_ns, reason in events.rejections],
        )
    known = [mean for mean in summary.means.analytes() if mean.mean("sensitivity") > 0.0]
    if known:
        traces = [
            _by_mz(origin.name.lower(), own, "sensitivity", color=colour)
            for origin, colour in zip(list(Origin)[1:], blocks.COLOURS, strict=False)
            if (own := [mean for mean in known if mean.origin == origin])
        ]
        y = blocks.axis(f"{summary.unit('ncps')}/ppb", rangemode="tozero")
        yield blocks.Plot(
            "Mean sensitivity of every ion, by its latest origin",
            traces,
            blocks.axis("m/z"),
            y,
            280,
            legend=True,
        )
    else:
        yield (
            "No ion has a sensitivity, so there are no mixing ratios. They need a standard, or reagent ions "
            "and reactor values."
        )
    if traces := blocks.over_time(summary.bins, "reagent_cps", summary.unit("cps"), blocks.BLUE):
        y = blocks.axis(summary.unit("cps"), rangemode="tozero")
        yield blocks.Plot("Reagent ions", traces, time_axis_of(summary), y, 190)


def transmission(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield the transmission curve in use, with the points that the standards give."""
    ions = summary.method.ions
    points = json.loads(summary.method.settings or "{}").get("transmission", {}).get("points") or []
    if not summary.counted:
        yield "No transmission applies to intensities: each ion's sensitivity includes it."
        return
    if not ions or not any(mean.origin for mean in summary.means.ions.values()):
        yield "No transmission was applied: no ion has a sensitivity, and cps is the rate at the detector."
        return
    masses = [ion.mz for ion in ions] + [mz for mz, _ in points]
    mz = np.linspace(min(masses) * 0.95, max(masses) * 1.05, 200)
    curve = transmission_at([tuple(point) for point in points], mz)
    traces = [
        blocks.line("given curve" if points else "assumed curve", mz.tolist(), curve.tolist(), blocks.BLUE)
    ]
    if points:
        traces.append(blocks.dots("its points", *zip(*points, strict=True), color=blocks.BLUE))
    yield (
        "The curve of the file or the config, as last in force."
        if points
        else "No curve was given, so the duty cycle of a TOF is assumed: the square root of m/z."
    )
    listed = {ion.name for ion in ions}
    if measured := standard_transmission([m for m in summary.means.analytes() if m.ion.name in listed]):
        x, y = [mean.ion.mz for mean, _ in measured], [value for _, value in measured]
        names = [mean.ion.name for mean, _ in measured]
        traces.append(blocks.dots("standards", x, y, names, color=blocks.ORANGE, size=9, symbol="diamond"))
        yield (
            "Each standard with a known k is drawn at its mean sensitivity over k, all scaled by one factor "
            "to meet the curve. A trend shows that the curve is off; a single low one may fragment."
        )
    relative = blocks.axis("relative transmission", rangemode="tozero")
    yield blocks.Plot("Transmission", traces, blocks.axis("m/z"), relative, 280, legend=True)


def standard_transmission(means: Sequence[IonMean]) -> list[tuple[IonMean, float]]:
    """Return the relative transmission that each calibrated ion implies. It takes at least two such ions.

    Sensitivity is proportional to k times transmission (Taipale 2008, Eq. 10). One factor scales all points,
    so that their median ratio to the curve in use is 1.
    """
    found = []
    for mean in means:
        ion = mean.ion
        counted = ion.k * ion.isotope_fraction * ion.fraction / ion.multiplier
        usable = mean.origin == Origin.STANDARD and mean.listed and ion.k_source != "assumed"
        if usable and counted > 0.0 and mean.mean("sensitivity") > 0.0:
            found.append((mean, mean.mean("sensitivity") / counted))
    if len(found) < 2:
        return []
    scale = median(mean.ion.transmission / value for mean, value in found)
    return [(mean, value * scale) for mean, value in found]


def detection_limits(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield the detection limits by m/z, and their median over time."""
    known = [mean for mean in summary.means.analytes() if mean.mean("lod_ppb") > 0.0]
    if not known:
        yield "No detection limits: they need a zero, for the scatter, and a sensitivity."
        return
    noise = "counting statistics" if summary.counted else "the noise level"
    yield (
        "Limits are for one spectrum, as means over the range: twice the scatter in a zero (Taipale 2008, "
        f"Sect. 2.4.4), and a signal-to-noise ratio of 3 by {noise} (Yuan 2017, Eq. 14)."
    )
    traces = [
        _by_mz("from scatter", known, "lod_ppb", color=blocks.BLUE),
        _by_mz(
            "from counting" if summary.counted else "from noise",
            known,
            "lod_counting_ppb",
            color=blocks.ORANGE,
            symbol="circle-open",
        ),
        _by_mz("mean in sampled air", known, "ppb", color=blocks.GREY, symbol="cross-thin-open"),
    ]
    yield blocks.Plot(
        "Detection limits",
        traces,
        blocks.axis("m/z"),
        blocks.axis("ppb", type="log", dtick=1),
        300,
        legend=True,
    )
    if traces := blocks.over_time(summary.bins, "lod_ppb", "ppb", blocks.BLUE):
        y = blocks.axis("ppb", rangemode="tozero")
        yield blocks.Plot("Median limit of all ions, from scatter", traces, time_axis_of(summary), y, 190)


def _by_mz(name: str, means: Sequence[IonMean], value: str, **marker: Any) -> blocks.Trace:
    x, y = [mean.ion.mz for mean in means], [mean.mean(value) for mean in means]
    return blocks.dots(name, x, y, [mean.ion.name for mean in means], **marker)
