"""Tables that say where the silently wrong and the needlessly flagged values come from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ptrstream.model import Flag
from tests.benchmarks.honesty.instruments import FAULT_CHANCES, Drawn
from tests.benchmarks.honesty.judging import Figures, is_needless, is_silent

_REACH_WIDTHS = 5.0
_LEAST_RATIO = 0.02
_DISTANCES = (0, 0.15, 0.3, 0.5, 0.75, 1, 1.5, 2.5, _REACH_WIDTHS)
_RATIOS = (_LEAST_RATIO, 0.1, 0.3, 1, 3, 10, 100, np.inf)
_NEIGHBOUR = np.dtype([("line", "i4"), ("widths", "f4"), ("ratio", "f4")])


@dataclass(frozen=True)
class Judged:
    """One instrument's values, each with its most harmful unlisted and listed line."""

    drawn: Drawn
    names: list
    mz: np.ndarray
    line_names: list
    values: np.ndarray
    unlisted: np.ndarray
    listed: np.ndarray

    @classmethod
    def of(cls, drawn, recording, values):
        chemistry = recording.instrument.chemistry
        owners = [chemistry.names[owner] for owner in chemistry.line_owner]
        first_line = np.searchsorted(chemistry.line_owner, chemistry.line_owner)
        shifts = np.rint(chemistry.line_mz - chemistry.line_mz[first_line])
        line_names = [
            f"{name}[M{shift:+.0f}]" if shift else name for name, shift in zip(owners, shifts, strict=True)
        ]
        is_listed = np.isin(owners, [*recording.names, "H3O+", "H5O2+"])
        neighbours = (_neighbours(recording, values, lines) for lines in (~is_listed, is_listed))
        return cls(drawn, recording.names, recording.mz, line_names, values, *neighbours)


def _neighbours(recording, values, lines):
    """Return for each value the line, among `lines`, that spills most into its peak. The line -1 is none."""
    shape, line_mz = recording.instrument.scenario.shape, recording.instrument.chemistry.line_mz
    found = np.zeros(len(values), _NEIGHBOUR)
    found["line"], found["widths"] = -1, np.nan
    running = np.cumsum(np.vstack([np.zeros(len(line_mz)), recording.line_cps]), axis=0)
    for ion, mz in enumerate(recording.mz):
        widths = (line_mz / mz - 1) * shape.resolution / np.sqrt(1 + shape.knee_mz / mz)
        near = np.flatnonzero(lines & (np.abs(widths) < _REACH_WIDTHS) & (np.abs(line_mz - mz) > 1e-6))
        rows = np.flatnonzero(values["ion"] == ion)
        if not (near.size and rows.size):
            continue
        first, spectra = values["first"][rows], values["spectra"][rows]
        cps = (running[:, near][first + spectra] - running[:, near][first]) / spectra[:, None]
        ratios = cps * recording.instrument.scenario.duration_s / np.maximum(values["ions"][rows, None], 1e-3)
        # A rough peak shape with tails is enough to rank the lines.
        best = np.argmax(ratios / (1 + widths[near] ** 6), axis=1)
        ratio = ratios[np.arange(len(rows)), best]
        rows, best, ratio = (array[ratio >= _LEAST_RATIO] for array in (rows, best, ratio))
        found["line"][rows], found["widths"][rows], found["ratio"][rows] = (
            near[best],
            widths[near[best]],
            ratio,
        )
    return found


def print_details(runs, worst):
    values = np.concatenate([run.values for run in runs])
    _print_table("by seed", ((f"{run.drawn.scenario.seed}", run.values, _describe(run)) for run in runs))
    with_fault = {name: [run.values for run in runs if name in run.drawn.faults] for name in FAULT_CHANCES}
    _print_table(
        "by fault (whole instruments that have it; --without and --only isolate one)",
        ((name, np.concatenate(parts), f"{len(parts)} seeds") for name, parts in with_fault.items() if parts),
    )
    _print_table("by unit", ((unit, values[values["unit"] == unit], "") for unit in ("cps", "ppb")))
    _print_flags(values)
    _print_bins(
        "by true ions in a spectrum", values, values["ions"], (0, 1, 5, 25, 100, 1e3, 1e4, 1e5, np.inf)
    )
    _print_bins("by spectrum number", values, values["first"], (0, 1, 2, 4, 8, 16, 30, 60, 90, np.inf))
    for kind in ("unlisted", "listed"):
        _print_neighbours(kind, values, np.concatenate([getattr(run, kind) for run in runs]))
    _print_worst("silently wrong", runs, is_silent, worst)
    _print_worst("needlessly flagged", runs, is_needless, worst)


def _describe(run):
    scenario = run.drawn.scenario
    return (
        f"R {scenario.shape.resolution:.0f} {scenario.shape.kind}{'+hump' * bool(scenario.shape.hump)}, "
        f"{scenario.detector.kind}, {scenario.duration_s:g} s, {scenario.source.cps:.0e} cps, "
        f"{sum(ion.listed for ion in scenario.ions)}/{len(scenario.ions)} listed"
        f"{', 13C' * any(ion.listed_13c for ion in scenario.ions)}{', own table' * run.drawn.own_table}: "
        + " ".join(run.drawn.faults)
    )


def _print_table(title, rows):
    print(
        f"\n{title}\n{'':14}{'values':>9}{'silent':>8}{'%':>7}{'needless':>9}{'%':>7}{'flagged%':>9}{'empty%':>7}"
    )
    for label, values, note in rows:
        figures = Figures.of(values)
        print(
            f"{label:14}{len(values):9}{is_silent(values).sum():8}{100 * figures.silently_wrong:7.2f}"
            f"{is_needless(values).sum():9}{100 * figures.needlessly_flagged:7.2f}"
            f"{100 * figures.flagged:9.2f}{100 * figures.empty:7.2f}  {note}".rstrip()
        )


def _bins(numbers, edges):
    for low, high in pairwise(edges):
        yield f"{low:g}-{high:g}", (numbers >= low) & (numbers < high)


def _print_bins(title, values, numbers, edges):
    _print_table(title, ((label, values[inside], "") for label, inside in _bins(numbers, edges)))


def _print_flags(values):
    print(f"\nby flag\n{'':18}{'on wrong':>9}{'on sound':>9}{'alone':>9}  (alone: a sound value's only flag)")
    doubts, wrong = values["doubts"], values["wrong"]
    for flag in Flag:
        if (has := doubts & flag.value != 0).any():
            counts = (has & wrong, has & ~wrong, (doubts == flag.value) & ~wrong)
            print(f"{flag.text:18}" + "".join(f"{count.sum():9}" for count in counts))


def _print_neighbours(kind, values, neighbours):
    silent, needless = is_silent(values), is_needless(values)
    print(f"\nby the most harmful {kind} line: silent/needless/values. Down: widths. Across: ratio")
    ratios = list(_bins(neighbours["ratio"], _RATIOS))
    print(f"{'':9}" + "".join(f"{label:>18}" for label, _ in ratios))
    for label, near in _bins(np.abs(neighbours["widths"]), _DISTANCES):
        cells = (near & inside for _, inside in ratios)
        texts = (f"{silent[cell].sum()}/{needless[cell].sum()}/{cell.sum()}" for cell in cells)
        print(f"{label:9}" + "".join(f"{text:>18}" for text in texts))
    none = neighbours["line"] < 0
    print(f"none     {silent[none].sum()}/{needless[none].sum()}/{none.sum()}")


def _print_worst(title, runs, select, count):
    print(f"\nthe ions with most values {title}, each at its middle one")
    ranked = []
    for run in runs:
        chosen = select(run.values)
        counts = np.bincount(run.values["ion"][chosen])
        ranked += [(counts[ion], run, ion, chosen) for ion in np.flatnonzero(counts)]
    for number, run, ion, chosen in sorted(ranked, key=lambda entry: -entry[0])[:count]:
        rows = np.flatnonzero(chosen & (run.values["ion"] == ion))
        row = rows[np.argsort(run.values["first"][rows], kind="stable")[len(rows) // 2]]
        value, firsts = run.values[row], run.values["first"][rows]
        beside = "".join(
            f"; {kind} {run.line_names[line['line']]} x{line['ratio']:.2g} at {line['widths']:+.2f}"
            for kind, line in (("unlisted", run.unlisted[row]), ("listed", run.listed[row]))
            if line["line"] >= 0
        )
        print(
            f"seed {run.drawn.scenario.seed} {run.names[ion]} {run.mz[ion]:.3f}: {number} in spectra "
            f"{firsts.min()}-{firsts.max()}; #{value['first']} "
            f"{value['found']:.4g}+-{value['error']:.2g} for {value['true']:.4g} {value['unit']}, "
            f"{value['ions']:.3g} ions {Flag(int(value['doubts'])).text}{beside}"
        )
