"""The sections on what was in the sampled air."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ptrstream.campaign.report import blocks
from ptrstream.campaign.report.composition import FAMILIES, AtomCounts, family, mass_defect, mixture, neutral
from ptrstream.campaign.report.event_summary import EventSummary
from ptrstream.campaign.report.ion_means import IonMean
from ptrstream.campaign.report.result_summary import ResultSummary
from ptrstream.config.sections.chemistries import HYDRONIUM, reagent_ion

_LISTED_IONS = 25
_DECADES = 5
"""Markers shrink to their smallest size over this many powers of ten below the most abundant ion."""
_NO_AIR = (
    "There is no sampled air in this range: every spectrum is a zero, a calibration, settling or excluded."
)


class _Bubble(NamedTuple):
    mean: IonMean
    x: float
    y: float


def abundant_ions(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield a table of the ions with the highest means in sampled air."""
    means = summary.means.analytes()
    unit = _unit(means)
    known = sorted((m for m in means if math.isfinite(m.mean(unit))), key=lambda m: -m.mean(unit))
    if not known:
        yield "No ion has a value in sampled air." if summary.air_spectra else _NO_AIR
        return
    yield f"Means in sampled air, by {_in_words(summary, unit)}. The ion source's own ions are left out."
    head = ("name", "ion", "m/z", "ppb", summary.unit("cps"), "zero, ppb", "limit, ppb", "sensitivity from")
    rows = [
        (
            *(m.ion.name, m.ion.ion or "", f"{m.ion.mz:.4f}"),
            *(blocks.number(m.mean(name)) for name in ("ppb", "cps", "background_ppb", "lod_ppb")),
            m.origin.name.lower() if m.origin else "",
        )
        for m in known[:_LISTED_IONS]
    ]
    filled = [index for index in range(len(head)) if any(row[index] for row in rows)]
    yield blocks.Table([head[index] for index in filled], [[row[index] for index in filled] for row in rows])


def mass_defects(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield a plot of mass defect against m/z, for the ions that were detected."""
    listed = [mean for mean in summary.means.ions.values() if mean.listed]
    # A whole number is the name of a window, not the mass of an ion.
    exact = [mean for mean in listed if mean.ion.ion or mean.ion.mz % 1.0]
    if nominal := len(listed) - len(exact):
        yield f"Ions listed by nominal mass alone have no known defect: {nominal:,} of {len(listed):,}."
        if not exact:
            return
    bubbles = [_Bubble(m, m.ion.mz, mass_defect(m.ion)) for m in exact if m.detected("cps")]
    rate, error = "rate" if summary.counted else "intensity", _error(summary)
    if not bubbles:
        yield f"No ion's mean {rate} is three times its {error}." if summary.air_spectra else _NO_AIR
        return
    yield (
        f"The {len(bubbles):,} of {len(listed):,} listed ions whose mean {rate} in sampled air is over three "
        f"times its {error}. Size follows the logarithm of that {rate}, background included."
    )
    y = blocks.axis("exact less nominal m/z")
    yield blocks.Plot(
        "Mass defect", _traces(summary, bubbles, "cps"), blocks.axis("m/z"), y, 400, legend=True
    )


def oxidation(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield the van Krevelen diagram, and a plot of the carbon oxidation state (Yuan 2017, Sect. 3.3)."""
    if not summary.air_spectra:
        yield _NO_AIR
        return
    compounds: list[tuple[IonMean, AtomCounts]] = []
    left_out: Counter[str] = Counter()
    for mean in (mean for mean in summary.means.ions.values() if mean.listed):
        found = neutral(mean.ion, not mean.reagents_mz or reagent_ion(mean.reagents_mz[0]) == HYDRONIUM)
        if isinstance(found, str):
            left_out[found] += 1
        else:
            compounds.append((mean, found))
    unit = _unit([mean for mean, _ in compounds])
    shown = [(mean, elements) for mean, elements in compounds if mean.detected(unit)]
    too_weak = f"{_in_words(summary, unit)} missing or under three {_error(summary)}s"
    left_out[too_weak] = len(compounds) - len(shown)
    reason = "; ".join(f"{cause}: {count:,}" for cause, count in (+left_out).most_common())
    if not shown:
        yield f"No ion gives a neutral organic compound to plot ({reason or 'the list is empty'})."
        return
    bulk = mixture((elements, mean.mean(unit)) for mean, elements in shown)
    yield (
        f"Neutral compounds: {len(shown):,}, each its ion less the proton. Size follows the logarithm of the "
        f"mean {_in_words(summary, unit)} in sampled air. "
        f"The star is all their atoms together: H/C {bulk.h_to_c:.2f}, O/C "
        f"{bulk.o_to_c:.2f}, oxidation state {bulk.oxidation_state:.2f}. The oxidation state is 2 O/C - H/C "
        "(Yuan 2017, Sect. 3.3), which ignores other elements. A fragment that is not named as one passes "
        "for a compound." + (f" Ions left out: {reason}." if reason else "")
    )
    star = {"color": "#000", "symbol": "star", "size": 13}
    traces = _traces(summary, [_Bubble(mean, e.o_to_c, e.h_to_c) for mean, e in shown], unit)
    traces.append(blocks.dots("all together", [bulk.o_to_c], [bulk.h_to_c], **star) | {"legendrank": 900})
    yield blocks.Plot(
        "Van Krevelen diagram",
        traces,
        blocks.axis("O/C", zeroline=False),
        blocks.axis("H/C"),
        380,
        legend=True,
    )
    carbons = bulk.c / sum(mean.mean(unit) for mean, _ in shown)
    traces = _traces(summary, [_Bubble(mean, e.c, e.oxidation_state) for mean, e in shown], unit)
    traces.append(
        blocks.dots("all together", [carbons], [bulk.oxidation_state], **star) | {"legendrank": 900}
    )
    x = blocks.axis("carbon atoms", dtick=1 + max(e.c for _, e in shown) // 25)
    yield blocks.Plot("Carbon oxidation state", traces, x, blocks.axis("2 O/C - H/C"), 380, legend=True)


def _unit(means: Sequence[IonMean]) -> str:
    """Return ``ppb`` if any ion has a mixing ratio, and otherwise ``cps``."""
    return "ppb" if any(math.isfinite(mean.mean("ppb")) for mean in means) else "cps"


def _in_words(summary: ResultSummary, unit: str) -> str:
    return "intensity" if unit == "cps" and not summary.counted else unit


def _error(summary: ResultSummary) -> str:
    return "counting error" if summary.counted else "error"


def _traces(summary: ResultSummary, bubbles: Sequence[_Bubble], unit: str) -> list[blocks.Trace]:
    """Return one trace for each family of ions, and a legend for the sizes of the markers."""
    # Large ones first, so that they hide no small ones.
    bubbles = sorted(bubbles, key=lambda bubble: -bubble.mean.mean(unit))
    top, label = math.log10(bubbles[0].mean.mean(unit)), summary.unit(unit)

    def size(value: float) -> float:
        return 4.5 + 17.5 * max(1.0 + (math.log10(value) - top) / _DECADES, 0.0) ** 2

    traces = []
    for name, colour in zip(FAMILIES, blocks.COLOURS, strict=False):
        if own := [bubble for bubble in bubbles if family(bubble.mean.ion) == name]:
            means, x, y = zip(*own, strict=True)
            sizes = [size(mean.mean(unit)) for mean in means]
            trace = blocks.dots(
                name, x, y, size=sizes, color=colour, opacity=0.65, line={"color": "#fff", "width": 0.5}
            )
            texts = [
                f"{blocks.label(m.ion.name)}<br>{m.ion.ion or ''} {blocks.number(m.mean(unit))} {label}"
                for m in means
            ]
            # The legend would otherwise show each family at its mean size.
            traces.append(
                trace | {"text": texts, "hoverinfo": "x+y+text", "showlegend": False, "legendgroup": name}
            )
            traces.append(
                blocks.dots(name, [None], [None], size=9, color=colour)
                | {"legendgroup": name, "legendrank": 1}
            )
    # plotly draws no marker in a legend larger than 16 pixels, so the key begins a decade below the top.
    for value in (10.0 ** (math.floor(top) - step) for step in (1, 2, 3)):
        traces.append(
            blocks.dots(
                f"{blocks.number(value)} {label}",
                [None],
                [None],
                size=size(value),
                color="#444",
                symbol="circle-open",
            )
        )
    return traces
