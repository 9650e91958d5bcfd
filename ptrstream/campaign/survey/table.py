"""Findings as a peak list, alone or below the rows of the user's own."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ptrstream.campaign.survey.attribution import Finding
from ptrstream.campaign.survey.user_list import UserList
from ptrstream.chem.candidates_prior import SOURCE_NAMES
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.formats.output.result_csv import text_cell
from ptrstream.formats.peak_lists.header import columns_of
from ptrstream.model import MAX_PEAKS, Peak

COLUMNS = (
    *("name", "ion", "mz", "measured_mz", "precision_ppm", "error_ppm", "confidence", "isotopologue_of"),
    *("mean_cps", "sigmas", "seen_in", "isotope_check", "rivals"),
)
# The extractor knows a listed isotopologue for one down to this abundance.
_LEAST_ABUNDANCE = 3e-4
_NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?|-")


def peak_list(findings: Sequence[Finding], seconds: float, user: UserList, counted: bool) -> tuple[str, int]:
    """The text of the list, and how many rows are new. Intensities are not `counted`."""
    header = list(user.header)
    places = columns_of(header)
    for column in COLUMNS:
        if column not in places:
            title = "mean_intensity" if column == "mean_cps" and not counted else column
            header += [] if title in header else [title]
            places[column] = header.index(title)
    rows = [[*cells, *[""] * (len(header) - len(cells))] for cells in user.rows]
    listed = [peak for peak in user.peaks.values() if not peak.summed]
    owners = _owners(findings, user)
    names = _names(findings, owners, user)
    added = _worth_a_row(findings, owners, listed, counted)
    # Where the user has another formula for the parent, its isotopologues are subtracted as that one's.
    added = [
        one
        for one in added
        if id(one.parent) not in owners
        or (one.parent and user.peaks[owners[id(one.parent)]].ion in (None, one.parent.ion))
    ]
    added = sorted(added, key=lambda one: -one.peak.sigmas)[: max(MAX_PEAKS - len(user.peaks), 0)]
    wanted = {id(one) for one in added}
    for finding in findings:
        owner = owners.get(id(finding))
        if owner is None and id(finding) not in wanted:
            continue
        cells = _cells(finding, names, seconds, user.decimal_mark)
        if owner is None:
            rows.append([""] * len(header))
        elif user.peaks[owner].ion != finding.ion:
            # The verdict is on another formula than the user's.
            own = f"{finding.ion}: the survey's choice" if finding.ion else ""
            cells |= dict.fromkeys(("error_ppm", "confidence", "isotope_check"), "")
            cells["rivals"] = " / ".join(filter(None, (own, finding.rivals)))
        for column, cell in cells.items():
            if owner is None:
                rows[-1][places[column]] = cell
            elif column not in COLUMNS[:3] and places[column] >= len(user.header):
                rows[owner][places[column]] = cell
    lines = (
        user.delimiter.join(_cell(cell, user.delimiter) for cell in row)
        for row in (*user.titles, header, *rows)
    )
    return "".join(line + "\r\n" for line in lines), len(added)


def _cell(text: str, delimiter: str) -> str:
    if _NUMBER.fullmatch(text) and delimiter not in text:
        return text
    cell = " ".join(text.splitlines()) if "\n" in text else text
    cell = text_cell(cell)
    return f'"{cell}"' if delimiter in cell and not cell.startswith('"') else cell


def _owners(findings: Sequence[Finding], user: UserList) -> dict[int, int]:
    """For each finding that the user has listed, its row."""
    owners: dict[int, int] = {}
    mz = np.array([finding.mz for finding in findings])
    for row, peak in sorted(user.peaks.items(), key=lambda item: item[1].ion is None):
        if not peak.summed and findings:
            nearest = findings[int(np.abs(mz - peak.mz).argmin())]
            rounding = 0.0 if peak.ion else 0.005 * (peak.mz == round(peak.mz, 2))
            same = peak.ion is not None and peak.ion == nearest.ion
            # A parent's isotopologue is not the ion that the user looks for under it.
            if nearest.parent and peak.ion and "[" not in peak.ion:
                continue
            if same or abs(nearest.mz - peak.mz) < 0.45 * nearest.peak.fwhm + rounding:
                owners.setdefault(id(nearest), row)
    return owners


def _worth_a_row(
    findings: Sequence[Finding], owners: dict[int, int], listed: Sequence[Peak], counted: bool
) -> list[Finding]:
    """A listed isotopologue is measured instead of subtracted, which is worse beside another ion."""
    ions = np.array([*(one.mz for one in findings if not one.parent), *(peak.mz for peak in listed), np.inf])
    taken, kept = {peak.ion for peak in listed}, []
    for one in findings:
        if id(one) in owners or (one.ion and one.ion in taken):
            continue
        # It would flag every spectrum, and its isotopologue is what the engine reads.
        if one.peak.saturated and one.ion in SOURCE_NAMES:
            continue
        # The Orbitrap extractor subtracts nothing.
        if counted and one.parent and one.ion:
            crowded = np.abs(ions - one.mz).min() < 0.7 * one.peak.fwhm
            if crowded or one.abundance < _LEAST_ABUNDANCE:
                continue
        taken.add(one.ion)
        kept.append(one)
    return kept


def _names(findings: Sequence[Finding], owners: dict[int, int], user: UserList) -> dict[int, str]:
    common = {peak.ion: peak.name for peak in built_in_peaks()} | SOURCE_NAMES
    taken = {
        text.casefold()
        for text in (*(p.name for p in user.peaks.values()), *(c for r in user.rows for c in r))
    }
    names: dict[int, str] = {}
    for one in findings:
        if one.parent:
            names.setdefault(id(one.parent), common.get(one.parent.ion, ""))
        if id(one) in owners:
            names[id(one)] = user.peaks[owners[id(one)]].name
            continue
        name = common.get(one.ion, one.ion) or f"mz{one.mz:.4f}"
        if one.parent:
            name = f"{names[id(one.parent)][:150]}_{one.tag}"
        while name.casefold() in taken:
            name += f"_{one.mz:.3f}"
        taken.add(name.casefold())
        names[id(one)] = name
    return names


def _cells(finding: Finding, names: dict[int, str], seconds: float, mark: str) -> dict[str, str]:
    peak, exact = finding.peak, parse_ion(finding.ion).mz if finding.ion else finding.mz
    # With two decimals or fewer, an m/z would be read as a rounded or nominal one.
    mz = round(exact, 5) + 1e-5 * (round(exact, 5) == round(exact, 2))
    numbers = {
        "mz": f"{mz:.5f}",
        "measured_mz": f"{finding.mz:.5f}",
        "precision_ppm": f"{finding.precision_ppm:.1f}",
        "error_ppm": f"{1e6 * (finding.mz / exact - 1):.1f}" if finding.ion else "",
        "confidence": f"{finding.confidence:.2f}" if finding.ion else "",
        "mean_cps": f"{finding.share * peak.area.sum() / seconds:.4g}",
        "sigmas": f"{peak.sigmas:.0f}",
        "seen_in": str(peak.sums.size),
    }
    return {column: text.replace(".", mark) for column, text in numbers.items()} | {
        "name": names[id(finding)],
        "ion": finding.ion or "",
        "isotopologue_of": names[id(finding.parent)] if finding.parent else "",
        "isotope_check": "saturated" if peak.saturated else finding.isotopes,
        "rivals": finding.rivals,
    }
