"""The sections on how the instrument ran: summary, coverage, flags, plumes and settings."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from ptrstream.campaign.report import blocks
from ptrstream.campaign.report.event_summary import EventSummary
from ptrstream.campaign.report.result_summary import ResultSummary
from ptrstream.model import Flag

_LISTED_PLUMES = 12


def time_axis_of(summary: ResultSummary) -> dict[str, Any]:
    """Return the time axis that all plots over time share."""
    return blocks.time_axis(summary.bins.start_ns, summary.coverage.end_ns)


def which_values(summary: ResultSummary) -> str:
    """Say whether the values are live, final, or both."""
    final = summary.final
    if final is None:
        return "Live values: nothing in this range has been finalized."
    if final.spectra == summary.spectra:
        return "Final values throughout."
    return (
        f"Final values for {final.spectra:,} of {summary.spectra:,} spectra, between "
        f"{blocks.time_text(final.first_ns)} and {blocks.time_text(final.last_ns)}. "
        "Live values for the rest; means are over both."
    )


def overview(summary: ResultSummary, events: EventSummary) -> Iterator[blocks.Block]:
    """Yield the table of key figures, and notes on how to read the report."""
    bins, coverage, ions = summary.bins, summary.coverage, summary.means.ions.values()
    length_s = (coverage.end_ns - bins.start_ns) * 1e-9
    start, end = blocks.time_text(bins.start_ns), blocks.time_text(coverage.end_ns)
    with_ppb = sum(math.isfinite(mean.mean("ppb")) for mean in ions)
    rows = [
        ("Period", f"{start} to {end} UTC ({blocks.duration_text(length_s)})"),
        ("Values", which_values(summary)),
        ("Spectra", f"{summary.spectra:,}, of which {summary.air_spectra:,} are of sampled air"),
        ("Coverage", f"{blocks.percentage(length_s - coverage.gap_s, length_s)}; gaps: {coverage.gaps:,}"),
        ("Ions", f"{len(ions):,}, of which {with_ppb:,} have a mixing ratio in sampled air"),
    ]
    for title, key, unit in (
        ("Length of a spectrum", "spectra", " s"),
        ("Mass residual", "residual_ppm", " ppm"),
        ("Resolution", "resolution", ""),
        ("E/N", "e_n_td", " Td"),
    ):
        if one := bins.whole(key):
            low, high = blocks.number(one.low), blocks.number(one.high)
            rows.append(
                (title, blocks.number(one.mean) + unit + (f" ({low} to {high})" if low != high else ""))
            )
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in sorted(events.calibrations.items()))
    rows += [
        ("Zeros", f"{events.counts['zero']:,}"),
        ("Calibrations", outcomes or "0"),
        ("Plumes", f"{events.counts['plume']:,}"),
    ]
    yield blocks.Table((), rows)
    if summary.final:
        yield "Zeros, calibrations and plumes are counted and drawn as they were judged live."
    if summary.flags[Flag.TIME_ZONE_ASSUMED]:
        yield "Some or all time stamps had no zone and were taken as UTC."
    if summary.flags[Flag.INTENSITY]:
        yield (
            "Intensities are not counts. They are in the instrument's own units (a.u.), and their errors "
            "come from its noise level."
        )
    if summary.flags[Flag.SCALE_UNKNOWN]:
        yield "Some or all spectra lack their count scale, so their cps and errors are in the file's units."
    yield (
        "Sampled air is every mode but zero and calibration, without settling and excluded spectra. Times "
        f"are UTC. In a plot over time a dot is the mean of {blocks.duration_text(bins.bin_ns * 1e-9)}, "
        "and its bar runs from the lowest to the highest value."
    )


def coverage_and_gaps(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield the time in each mode, and the longest gaps."""
    bins, coverage = summary.bins, summary.coverage
    length_s, traces = (coverage.end_ns - bins.start_ns) * 1e-9, []
    starts = range(bins.start_ns, coverage.end_ns, bins.bin_ns)
    widths_s = [min(bins.bin_ns, coverage.end_ns - start) * 1e-9 for start in starts]
    modes = sorted(coverage.seconds, key=lambda mode: -coverage.seconds[mode])
    for mode, colour in zip(modes, blocks.COLOURS, strict=False):
        filled = bins.bins_of(("mode", mode))
        shares = [
            100 * filled[index].total / width if index in filled else 0.0
            for index, width in enumerate(widths_s)
        ]
        trace = blocks.line(
            mode,
            [*map(blocks.plot_time, (*starts, coverage.end_ns))],
            shares + shares[-1:],
            colour,
            width=0,
            shape="hv",
        )
        traces.append(trace | {"stackgroup": "modes", "fillcolor": colour})
    y = blocks.axis("% of the time", range=[0, 100])
    yield blocks.Plot("Time in each mode; white is a gap", traces, time_axis_of(summary), y, 200, legend=True)
    parts = [*((mode, coverage.seconds[mode]) for mode in modes), ("(gaps)", coverage.gap_s)]
    yield blocks.Table(
        ("mode", "time", "share"),
        [(name, blocks.duration_text(s), blocks.percentage(s, length_s)) for name, s in parts],
    )
    if coverage.measured_s < 0.95 * (length_s - coverage.gap_s):
        measured = blocks.duration_text(coverage.measured_s)
        yield f"The instrument rests between spectra: their durations add up to {measured}."
    if not coverage.gaps:
        yield "There is no gap between the first spectrum and the last."
        return
    if coverage.gaps > len(coverage.longest):
        yield f"The {len(coverage.longest)} longest of {coverage.gaps:,} gaps:"
    gaps = sorted((start, length) for length, start in coverage.longest)
    yield blocks.Table(
        ("gap from", "to", "length"),
        [(blocks.time_text(t), blocks.time_text(t + n), blocks.duration_text(n * 1e-9)) for t, n in gaps],
    )


def flags(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield a plot of the flags of whole spectra, and a table of the flags of single ions."""
    bins, means = summary.bins, summary.means
    raised = [flag for flag in Flag if summary.flags[flag]]
    if summary.flags[Flag.FINAL] == summary.spectra:
        # This flag casts no doubt on a value. It is drawn only if just a part of the range has it.
        raised.remove(Flag.FINAL)
    if raised:
        covered, indices = bins.bins_of("covered"), range(bins.index(summary.coverage.end_ns - 1) + 1)
        rows = [bins.bins_of(("flag", flag)) for flag in raised]
        strip = {
            "type": "heatmap",
            "x": [blocks.plot_time(bins.start_ns + index * bins.bin_ns) for index in range(len(indices) + 1)],
            "y": [
                f"{flag.text} {blocks.percentage(summary.flags[flag], summary.spectra)}" for flag in raised
            ],
            "z": [
                [100 * row[index].total / covered[index].total if index in row else None for index in indices]
                for row in rows
            ],
            "colorscale": [[0, "#f7d9b0"], [1, "#a63d00"]],
            **{"zmin": 0, "zmax": 100, "ygap": 4, "showscale": False, "hoverongaps": False, "name": "%"},
        }
        y = {"type": "category", "autorange": "reversed", "showgrid": False}
        title = "Flags of whole spectra, with their share; darker where more spectra have them"
        yield blocks.Plot(title, [strip], time_axis_of(summary), y, 60 + 24 * len(raised))
    else:
        yield "No spectrum is flagged as doubtful."
    table = []
    for flag, count in means.flagged.most_common():
        ions = means.flagged_ions[flag]
        most = ", ".join(name for name, _ in ions.most_common(3))
        table.append((flag.text, blocks.percentage(count, means.values), f"{len(ions):,}", most))
    yield (
        blocks.Table(("flag of an ion", "of all values", "ions", "most often"), table)
        if table
        else "No ion has a flag."
    )


def plumes(summary: ResultSummary, events: EventSummary) -> Iterator[blocks.Block]:
    """Yield a plot and a table of the strongest plumes."""
    if not events.plumes:
        yield "No plume is on record in this range: none was found, or [plumes] was not enabled."
        return
    ranked, count = sorted(events.plumes, reverse=True), events.sources.total()
    sources = ", ".join(f"{name} {n:,}" for name, n in events.sources.most_common())
    shown = f" The plot has the {len(ranked)} strongest." if count > len(ranked) else ""
    yield f"Plumes: {count:,}, as detected live and in live values. Likely sources: {sources}.{shown}"
    for in_ppb, unit in ((True, "ppb"), (False, summary.unit("cps"))):
        traces = []
        for index, (source, _) in enumerate(events.sources.most_common()):
            if own := [p for p in ranked if p.in_ppb == in_ppb and p.source == source]:
                x, y = [p.start[:23] for p in own], [p.enhancement for p in own]
                colour = blocks.COLOURS[index % len(blocks.COLOURS)]
                traces.append(blocks.dots(source, x, y, [p.ion for p in own], color=colour, size=8))
        if traces:
            rise = blocks.axis(unit, rangemode="tozero")
            yield blocks.Plot(
                "Rise of each plume's strongest ion", traces, time_axis_of(summary), rise, legend=True
            )
    rows = [
        (
            *(p.start[:19].replace("T", " "), p.end[11:19], p.ion),
            ("at least " if p.is_lower_limit else "")
            + f"{blocks.number(p.enhancement)} {'ppb' if p.in_ppb else summary.unit('cps')}",
            *(p.flags.replace(";", ", "), ", ".join(p.others), p.source),
        )
        for p in ranked[:_LISTED_PLUMES]
    ]
    yield blocks.Table(
        ("strongest plumes", "end", "ion", "rise", "its flags", "next ions", "likely source"), rows
    )


def settings(summary: ResultSummary, _: EventSummary) -> Iterator[blocks.Block]:
    """Yield the first settings in full, and how later ones differ from them."""
    yield "As stored with the results, whatever the config says today. Keys without a value are left out."
    first: dict[str, str] | None = None
    for text, use in summary.settings.items():
        flat = dict(_flatten(json.loads(text or "{}")))
        start, end = blocks.time_text(use.first_ns), blocks.time_text(use.last_ns)
        when = f"{use.spectra:,} spectra between {start} and {end}"
        if first is None:
            first = flat
            yield f"For {when}:"
        else:
            flat = {key: flat.get(key, "(none)") for key in first | flat if flat.get(key) != first.get(key)}
            yield f"For {when}, these differ from the first:"
        yield blocks.Table((), list(flat.items()))
    if summary.unlisted_settings:
        yield (
            f"Another {summary.unlisted_settings:,} spectra have further settings; report a shorter range to "
            "see them."
        )


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict) and not prefix:
            yield from _flatten(value, f"{key}.")
        elif value not in (None, [], {}, ""):
            is_tables = isinstance(value, list) and isinstance(value[0], dict)
            for index, item in enumerate(value if is_tables else [value]):
                name = f"{prefix}{key}[{index + 1}]" if is_tables else prefix + key
                yield name, json.dumps(_without_empty(item), ensure_ascii=False)


def _without_empty(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_empty(item) for key, item in value.items() if item not in (None, [], {}, "")}
    if isinstance(value, list):
        return [_without_empty(item) for item in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value
