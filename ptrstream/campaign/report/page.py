"""Put the sections together into one HTML file that needs no other file and no network."""

import html
import importlib.util
import json
import math
import re
from collections.abc import Iterable, Iterator
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import Any

from ptrstream.campaign.report import air, analyser, operation, response
from ptrstream.campaign.report.blocks import Block, Plot, Table
from ptrstream.campaign.report.event_summary import EventSummary
from ptrstream.campaign.report.result_summary import ResultSummary
from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import Event, InputError, Result

_SECTIONS = {
    "Summary": operation.overview,
    "Coverage and gaps": operation.coverage_and_gaps,
    "Flags": operation.flags,
    "Mass accuracy and resolution": analyser.mass_axis,
    "Peak shape": analyser.peak_shape,
    "Zeros": response.zeros,
    "Sensitivities": response.sensitivities,
    "Transmission": response.transmission,
    "Detection limits": response.detection_limits,
    "Plumes": operation.plumes,
    "Most abundant ions": air.abundant_ions,
    "Mass defect": air.mass_defects,
    "Van Krevelen and oxidation state": air.oxidation,
    "Settings": operation.settings,
}
"""Each heading, and the function that yields the blocks under it. A new section needs a line here."""
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_FIRST_RESULTS = 6
"""The usual time between spectra is first estimated from this many."""
_HERE = Path(__file__).parent


def sections(results: Iterable[Result], events: Iterable[Event]) -> dict[str, list[Block]]:
    """Return the blocks of each section, by heading. The dictionary is empty if there are no results."""
    rest = iter(results)
    if not (head := list(islice(rest, _FIRST_RESULTS))):
        return {}
    summary = ResultSummary(head, rest)
    event_summary = EventSummary(summary, events)
    return {heading: list(section(summary, event_summary)) for heading, section in _SECTIONS.items()}


def page(title: str, content: dict[str, list[Block]]) -> str:
    """Return the whole HTML file for the `content` that `sections` gave."""
    plots: list[dict[str, Any]] = []
    body = []
    for index, (heading, blocks) in enumerate(content.items()):
        parts = "\n".join(part for block in blocks for part in _html(block, plots))
        body.append(f'<section id="s{index}"><h2>{_text(heading)}</h2>\n{parts}</section>')
    links = " ".join(f'<a href="#s{index}">{_text(heading)}</a>' for index, heading in enumerate(content))
    # No "<" may reach the script element, where a name could otherwise close it.
    data = json.dumps(_rounded(plots), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    style, script = ((_HERE / name).read_text(encoding="utf-8") for name in ("report.css", "report.js"))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{_text(title)}</title><style>{style}</style></head>
<body><h1>{_text(title)}</h1><nav>{links}</nav>
<noscript><p>The plots need JavaScript. The text and tables do not.</p></noscript>
{"".join(body)}
<footer>Made by ptrstream {metadata.version("ptrstream")}.</footer>
<script type="application/json" id="plots">{data}</script>
<script>{_plotly_script()}</script>
<script>{script}</script></body></html>
"""


def _html(block: Block, plots: list[dict[str, Any]]) -> Iterator[str]:
    """Yield the HTML of one block. A plot's data are added to `plots`."""
    if isinstance(block, Plot):
        plots.append({"data": block.traces, "x": block.x, "y": block.y, "legend": block.legend})
        yield f'<figure class="{"half" if block.half else "full"}">'
        yield f"<figcaption>{_text(block.title)}</figcaption>"
        yield f'<div class="plot" style="height:{block.height}px"></div></figure>'
    elif isinstance(block, Table):
        yield "<table>" if block.head else '<table class="pairs">'
        if block.head:
            yield "<thead><tr>" + "".join(f"<th>{_text(cell)}</th>" for cell in block.head) + "</tr></thead>"
        for row in block.rows:
            yield "<tr>" + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>"
        yield "</table>"
    else:
        yield f"<p>{_text(block)}</p>"


def _text(text: str) -> str:
    return html.escape(one_line(text))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def _plotly_script() -> str:
    # plotly is slow to import, and only its copy of plotly.js is needed.
    plotly = importlib.util.find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise InputError("a report needs the package plotly, which is missing from the installation")
    script = (Path(plotly.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return re.sub("</(?=script)", r"<\\/", script, flags=re.IGNORECASE)
