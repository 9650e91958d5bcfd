"""The sections on what was in the sampled air."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ptrstream.campaign.report import blocks as b
from ptrstream.campaign.report.composition import FAMILIES, Elements, family, mass_defect, mixture, neutral
from ptrstream.campaign.report.digest import Digest
from ptrstream.campaign.report.happenings import Happenings
from ptrstream.campaign.report.ion_means import IonMean
from ptrstream.config.sections.chemistries import HYDRONIUM, reagent_ion

_LISTED_IONS = 25
_DECADES = 5
_NO_AIR = (
    "There is no sampled air in this range: every spectrum is a zero, a calibration, settling or excluded."
)


class _Bubble(NamedTuple):
    mean: IonMean
    x: float
    y: float


def abundant_ions(digest: Digest, _: Happenings) -> Iterator[b.Block]:
    means = digest.means.analytes()
    unit = _unit(means)
    known = sorted((m for m in means if math.isfinite(m.mean(unit))), key=lambda m: -m.mean(unit))
    if not known:
        yield "No ion has a value in sampled air." if digest.air_spectra else _NO_AIR
        return
    yield f"Means in sampled air, by {_in_words(digest, unit)}. The ion source's own ions are left out."
    head = ("name", "ion", "m/z", "ppb", digest.unit("cps"), "zero, ppb", "limit, ppb", "sensitivity from")
    rows = [
        (
            *(m.ion.name, m.ion.ion or "", f"{m.ion.mz:.4f}"),
            *(b.number(m.mean(name)) for name in ("ppb", "cps", "background_ppb", "lod_ppb")),
            m.origin.name.lower() if m.origin else "",
        )
        for m in known[:_LISTED_IONS]
    ]
    filled = [at for at in range(len(head)) if any(row[at] for row in rows)]
    yield b.Table([head[at] for at in filled], [[row[at] for at in filled] for row in rows])


def mass_defects(digest: Digest, _: Happenings) -> Iterator[b.Block]:
    listed = [mean for mean in digest.means.ions.values() if mean.listed]
    # A whole number is the name of a window, not the mass of an ion.
    exact = [mean for mean in listed if mean.ion.ion or mean.ion.mz % 1.0]
    if nominal := len(listed) - len(exact):
        yield f"Ions listed by nominal mass alone have no known defect: {nominal:,} of {len(listed):,}."
        if not exact:
            return
    bubbles = [_Bubble(m, m.ion.mz, mass_defect(m.ion)) for m in exact if m.detected("cps")]
    rate, error = "rate" if digest.counted else "intensity", _error(digest)
    if not bubbles:
        yield f"No ion's mean {rate} is three times its {error}." if digest.air_spectra else _NO_AIR
        return
    yield (
        f"The {len(bubbles):,} of {len(listed):,} listed ions whose mean {rate} in sampled air is over three "
        f"times its {error}. Size follows the logarithm of that {rate}, background included."
    )
    y = b.axis("exact less nominal m/z")
    yield b.Plot("Mass defect", _traces(digest, bubbles, "cps"), b.axis("m/z"), y, 400, legend=True)


def oxidation(digest: Digest, _: Happenings) -> Iterator[b.Block]:
    if not digest.air_spectra:
        yield _NO_AIR
        return
    compounds: list[tuple[IonMean, Elements]] = []
    left_out: Counter[str] = Counter()
    for mean in (mean for mean in digest.means.ions.values() if mean.listed):
        found = neutral(mean.ion, not mean.reagents_mz or reagent_ion(mean.reagents_mz[0]) == HYDRONIUM)
        if isinstance(found, str):
            left_out[found] += 1
        else:
            compounds.append((mean, found))
    unit = _unit([mean for mean, _ in compounds])
    shown = [(mean, elements) for mean, elements in compounds if mean.detected(unit)]
    left_out[f"{_in_words(digest, unit)} missing or under three {_error(digest)}s"] = len(compounds) - len(
        shown
    )
    why = "; ".join(f"{reason}: {count:,}" for reason, count in (+left_out).most_common())
    if not shown:
        yield f"No ion gives a neutral organic compound to plot ({why or 'the list is empty'})."
        return
    bulk = mixture((elements, mean.mean(unit)) for mean, elements in shown)
    yield (
        f"Neutral compounds: {len(shown):,}, each its ion less the proton. Size follows the logarithm of the "
        f"mean {_in_words(digest, unit)} in sampled air. "
        f"The star is all their atoms together: H/C {bulk.h_to_c:.2f}, O/C "
        f"{bulk.o_to_c:.2f}, oxidation state {bulk.oxidation_state:.2f}. The oxidation state is 2 O/C - H/C "
        "(Yuan 2017, Sect. 3.3), which ignores other elements. A fragment that is not named as one passes "
        "for a compound." + (f" Ions left out: {why}." if why else "")
    )
    star = {"color": "#000", "symbol": "star", "size": 13}
    traces = _traces(digest, [_Bubble(mean, e.o_to_c, e.h_to_c) for mean, e in shown], unit)
    traces.append(b.dots("all together", [bulk.o_to_c], [bulk.h_to_c], **star) | {"legendrank": 900})
    yield b.Plot(
        "Van Krevelen diagram", traces, b.axis("O/C", zeroline=False), b.axis("H/C"), 380, legend=True
    )
    carbons = bulk.c / sum(mean.mean(unit) for mean, _ in shown)
    traces = _traces(digest, [_Bubble(mean, e.c, e.oxidation_state) for mean, e in shown], unit)
    traces.append(b.dots("all together", [carbons], [bulk.oxidation_state], **star) | {"legendrank": 900})
    x = b.axis("carbon atoms", dtick=1 + max(e.c for _, e in shown) // 25)
    yield b.Plot("Carbon oxidation state", traces, x, b.axis("2 O/C - H/C"), 380, legend=True)


def _unit(means: Sequence[IonMean]) -> str:
    return "ppb" if any(math.isfinite(mean.mean("ppb")) for mean in means) else "cps"


def _in_words(digest: Digest, unit: str) -> str:
    return "intensity" if unit == "cps" and not digest.counted else unit


def _error(digest: Digest) -> str:
    return "counting error" if digest.counted else "error"


def _traces(digest: Digest, bubbles: Sequence[_Bubble], unit: str) -> list[b.Trace]:
    """One for each family, and a key to the sizes."""
    # Large ones first, so that they hide no small ones.
    bubbles = sorted(bubbles, key=lambda bubble: -bubble.mean.mean(unit))
    top, label = math.log10(bubbles[0].mean.mean(unit)), digest.unit(unit)

    def size(value: float) -> float:
        return 4.5 + 17.5 * max(1.0 + (math.log10(value) - top) / _DECADES, 0.0) ** 2

    traces = []
    for name, colour in zip(FAMILIES, b.COLOURS, strict=False):
        if own := [bubble for bubble in bubbles if family(bubble.mean.ion) == name]:
            means, x, y = zip(*own, strict=True)
            sizes = [size(mean.mean(unit)) for mean in means]
            trace = b.dots(
                name, x, y, size=sizes, color=colour, opacity=0.65, line={"color": "#fff", "width": 0.5}
            )
            texts = [
                f"{b.label(m.ion.name)}<br>{m.ion.ion or ''} {b.number(m.mean(unit))} {label}" for m in means
            ]
            # The legend would otherwise show each family at its mean size.
            traces.append(
                trace | {"text": texts, "hoverinfo": "x+y+text", "showlegend": False, "legendgroup": name}
            )
            traces.append(
                b.dots(name, [None], [None], size=9, color=colour) | {"legendgroup": name, "legendrank": 1}
            )
    # plotly draws no marker in a legend larger than 16 pixels, so the key begins a decade below the top.
    for value in (10.0 ** (math.floor(top) - step) for step in (1, 2, 3)):
        traces.append(
            b.dots(
                f"{b.number(value)} {label}",
                [None],
                [None],
                size=size(value),
                color="#444",
                symbol="circle-open",
            )
        )
    return traces
