"""The blocks that a section is made of (paragraphs, tables and plots), and helpers to make them.

Text is plain here. It is escaped where it becomes HTML or a plotly label.
"""

import html
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ptrstream.campaign.report.time_bins import TimeBin, TimeBins
from ptrstream.formats.output.plain_text import iso_time, one_line

Trace = dict[str, Any]
# Colour-blind readers can distinguish these too.
BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#777",
)
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, GREY, RED, "#332288", "#999933", "#882255", "#000")
_LONGEST_LABEL = 44


@dataclass(frozen=True, slots=True)
class Plot:
    """One plot. `x` and `y` are plotly axes, `height` is in pixels, and `half` means half the width."""

    title: str
    traces: Sequence[Trace]
    x: Mapping[str, Any]
    y: Mapping[str, Any]
    height: int = 240
    half: bool = False
    legend: bool = False


@dataclass(frozen=True, slots=True)
class Table:
    """One table of text. Without a `head`, it is shown as pairs of name and value."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Plot | Table


def label(text: str) -> str:
    """Shorten and escape text for plotly, which would otherwise interpret tags, entities and ``%{...}``."""
    text = one_line(text)
    short = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return html.escape(short, quote=False).replace("%", "&#37;")


def axis(title: str, **more: Any) -> dict[str, Any]:
    """Return a plotly axis with a title, and `more` of its settings."""
    return {"title": {"text": title, "standoff": 6}, **more}


def time_axis(start_ns: int, end_ns: int) -> dict[str, Any]:
    """Return a plotly axis for a range of time, with a small margin."""
    margin_ns = (end_ns - start_ns) // 100
    return {"type": "date", "range": [plot_time(start_ns - margin_ns), plot_time(end_ns + margin_ns)]}


def plot_time(time_ns: int) -> str:
    """Write a time as text in UTC. plotly would show a number in the reader's time zone."""
    return iso_time(time_ns)[:23]


def time_text(time_ns: int) -> str:
    """Write a time in UTC, to the second."""
    return iso_time(time_ns)[:19].replace("T", " ")


def number(value: float) -> str:
    """Write a number with three significant digits. An unknown one is left empty."""
    if not math.isfinite(value):
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def percentage(part: float, whole: float) -> str:
    """Write `part` as a percentage of `whole`. Nearly 0% and nearly 100% are not rounded to those."""
    percent = 100.0 * part / whole if whole else 0.0
    if 1e-7 < percent < 0.05:
        return "<0.1%"
    return ">99.9%" if 99.95 <= percent < 100.0 - 1e-7 else f"{percent:.1f}%"


def duration_text(seconds: float) -> str:
    """Write a duration in a unit that suits its length."""
    for unit, length, least in (("days", 86_400, 3), ("h", 3600, 2), ("min", 60, 2)):
        if seconds >= least * length:
            return f"{number(seconds / length)} {unit}"
    return f"{number(seconds)} s"


def dots(name: str, x: Sequence[Any], y: Sequence[Any], texts: Sequence[str] = (), /, **marker: Any) -> Trace:
    """Return a trace of markers. `texts` are shown when the mouse is over them."""
    trace: Trace = {"name": label(name), "x": x, "y": y, "mode": "markers", "marker": {"size": 6, **marker}}
    return trace | ({"text": [label(text) for text in texts], "hoverinfo": "x+y+text"} if texts else {})


def line(name: str, x: Sequence[Any], y: Sequence[Any], colour: str, **style: Any) -> Trace:
    """Return a trace that is a line."""
    return {
        "name": label(name),
        "x": x,
        "y": y,
        "mode": "lines",
        "line": {"color": colour, "width": 1.5, **style},
    }


def over_time(bins: TimeBins, key: Hashable, name: str, colour: str, **marker: Any) -> list[Trace]:
    """Return the trace of one series, in a list that is empty if the series has no values.

    The mean of each bin is a dot, on a bar from its lowest to its highest value. No line bridges a gap.
    """
    filled: list[TimeBin] = list(bins.bins_of(key).values())
    if not filled:
        return []
    times, size = [plot_time(one.time_ns) for one in filled], 7 if len(filled) < 30 else 4
    trace = dots(name, times, [one.mean for one in filled], color=colour, **({"size": size} | marker))
    if any(one.high > one.low for one in filled):
        trace["error_y"] = {
            "array": [one.high - one.mean for one in filled],
            "arrayminus": [one.mean - one.low for one in filled],
            **{"symmetric": False, "width": 0, "thickness": 1.5, "color": "rgba(120,140,160,0.35)"},
        }
    return [trace]
