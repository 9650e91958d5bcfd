"""What a section is made of. Text is plain here, and is escaped where it becomes HTML or a plotly label."""

import html
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ptrstream.campaign.report.timeline import Cell, Timeline
from ptrstream.formats.output.plain_text import iso_time, one_line

Trace = dict[str, Any]
# Told apart also by the colour-blind.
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
    title: str
    traces: Sequence[Trace]
    x: Mapping[str, Any]
    y: Mapping[str, Any]
    height: int = 240
    half: bool = False
    legend: bool = False


@dataclass(frozen=True, slots=True)
class Table:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Plot | Table


def label(text: str) -> str:
    """plotly reads tags and entities in its labels, and ``%{...}`` in some."""
    text = one_line(text)
    short = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return html.escape(short, quote=False).replace("%", "&#37;")


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": title, "standoff": 6}, **more}


def time_axis(start_ns: int, end_ns: int) -> dict[str, Any]:
    margin_ns = (end_ns - start_ns) // 100
    return {"type": "date", "range": [plot_time(start_ns - margin_ns), plot_time(end_ns + margin_ns)]}


def plot_time(time_ns: int) -> str:
    """plotly would show a number in the reader's time zone. Text is shown as it is."""
    return iso_time(time_ns)[:23]


def clock(time_ns: int) -> str:
    return iso_time(time_ns)[:19].replace("T", " ")


def number(value: float) -> str:
    if not math.isfinite(value):
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def share(part: float, whole: float) -> str:
    """Nearly none and nearly all are not rounded to none and all."""
    percent = 100.0 * part / whole if whole else 0.0
    if 1e-7 < percent < 0.05:
        return "<0.1%"
    return ">99.9%" if 99.95 <= percent < 100.0 - 1e-7 else f"{percent:.1f}%"


def span(seconds: float) -> str:
    for unit, length, least in (("days", 86_400, 3), ("h", 3600, 2), ("min", 60, 2)):
        if seconds >= least * length:
            return f"{number(seconds / length)} {unit}"
    return f"{number(seconds)} s"


def dots(name: str, x: Sequence[Any], y: Sequence[Any], texts: Sequence[str] = (), /, **marker: Any) -> Trace:
    """`texts` are the names shown on hovering."""
    trace: Trace = {"name": label(name), "x": x, "y": y, "mode": "markers", "marker": {"size": 6, **marker}}
    return trace | ({"text": [label(text) for text in texts], "hoverinfo": "x+y+text"} if texts else {})


def line(name: str, x: Sequence[Any], y: Sequence[Any], colour: str, **style: Any) -> Trace:
    return {
        "name": label(name),
        "x": x,
        "y": y,
        "mode": "lines",
        "line": {"color": colour, "width": 1.5, **style},
    }


def over_time(timeline: Timeline, key: Hashable, name: str, colour: str, **marker: Any) -> list[Trace]:
    """Each period's mean as a dot, on a bar from its lowest to its highest value. Nothing bridges a gap."""
    cells: list[Cell] = list(timeline.cells(key).values())
    if not cells:
        return []
    times, size = [plot_time(cell.time_ns) for cell in cells], 7 if len(cells) < 30 else 4
    trace = dots(name, times, [cell.mean for cell in cells], color=colour, **({"size": size} | marker))
    if any(cell.high > cell.low for cell in cells):
        trace["error_y"] = {
            "array": [cell.high - cell.mean for cell in cells],
            "arrayminus": [cell.mean - cell.low for cell in cells],
            **{"symmetric": False, "width": 0, "thickness": 1.5, "color": "rgba(120,140,160,0.35)"},
        }
    return [trace]
