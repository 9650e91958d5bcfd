"""The sections on the analyser: mass axis, resolution and peak shape."""

from collections.abc import Iterator

import numpy as np

from ptrstream.campaign.report import blocks
from ptrstream.campaign.report.event_summary import EventSummary
from ptrstream.campaign.report.operation import time_axis_of
from ptrstream.campaign.report.result_summary import ResultSummary


def mass_axis(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield plots over time of the mass residual, the drift and the resolution."""
    unfitted = "the mass axis was not fitted to known ions in this range"
    for key, title, y, reason in (
        (
            "residual_ppm",
            "Residual of the mass calibration",
            blocks.axis("ppm", rangemode="tozero"),
            f"No residual: {unfitted}, or to too few to leave one.",
        ),
        (
            "drift_ppm",
            "Drift at m/z 100 that the calibration has taken out; positive would look heavier",
            blocks.axis("ppm"),
            f"No drift: {unfitted}, or the results do not record it.",
        ),
        (
            "resolution",
            "Resolution, as learnt from the spectra: at m/z 100 of a TOF, at m/z 200 with intensities",
            blocks.axis("m/Δm (FWHM)", rangemode="tozero"),
            "No resolution: no peak widths were measured in this range.",
        ),
    ):
        traces = blocks.over_time(summary.bins, key, y["title"]["text"], blocks.BLUE)
        yield blocks.Plot(title, traces, time_axis_of(summary), y, 190) if traces else reason


def peak_shape(_: ResultSummary, events: EventSummary) -> Iterator[blocks.Block]:
    """Yield plots of the first and the last measured peak shape, and of their resolution by m/z."""
    if not events.shapes:
        yield (
            "No peak shape is on record in this range. It is stored now and then, once it has been learnt "
            "from spectra."
        )
        return
    shapes, curves = [], []
    for event, colour in zip(events.shapes, (blocks.BLUE, blocks.ORANGE), strict=False):
        data, name = event.data, blocks.time_text(event.time_ns)
        density = np.array(data["density"], float)
        shapes.append(blocks.line(name, data["u"], (density / np.nanmax(density)).tolist(), colour))
        if data.get("resolution"):
            # With one clean peak the curve is a single point, which a line would not show.
            mode = "lines" if len(data["mz"]) > 1 else "markers"
            curves.append(blocks.line(name, data["mz"], data["resolution"], colour) | {"mode": mode})
    # u is the distance from the centre in full widths at half maximum.
    u = np.linspace(-2.5, 2.5, 101)
    shapes.append(blocks.line("Gaussian", u.tolist(), (0.5 ** (4 * u**2)).tolist(), blocks.GREY, dash="dot"))
    if len(events.shapes) > 1:
        yield "The first and the last shape that were learnt in this range."
    x = "peak widths from the centre"
    logarithmic = blocks.axis("relative height", type="log", range=[-4, 0.1], dtick=1)
    yield blocks.Plot(
        "Shape",
        shapes,
        blocks.axis(x, range=[-2, 2.5]),
        blocks.axis("relative height"),
        270,
        half=True,
        legend=True,
    )
    yield blocks.Plot("Its tails", shapes, blocks.axis(x), logarithmic, 270, half=True, legend=True)
    if curves:
        y = blocks.axis("m/Δm (FWHM)", rangemode="tozero")
        yield blocks.Plot("Resolution by m/z", curves, blocks.axis("m/z"), y, legend=True)
