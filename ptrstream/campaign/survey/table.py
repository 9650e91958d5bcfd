"""Write the assigned peaks as a peak list, alone or below the rows of the user's own list.

An `AssignedPeak` can change and has no hash, so the dictionaries here have its `id` as their key.
"""

import re
from collections.abc import Sequence

import numpy as np

from ptrstream.campaign.survey.attribution import MIN_LISTED_ABUNDANCE, AssignedPeak
from ptrstream.campaign.survey.naming import proven_names, usual_compound
from ptrstream.campaign.survey.user_list import UserList
from ptrstream.chem.candidates.prior import SOURCE_NAMES
from ptrstream.chem.formula import parse_ion
from ptrstream.formats.output.result_csv import text_cell
from ptrstream.formats.peak_lists.header import columns_of
from ptrstream.model import MAX_PEAKS

_IDENTITY_COLUMNS = ("name", "ion", "mz")
_COLUMNS = (
    *_IDENTITY_COLUMNS,
    *("measured_mz", "precision_ppm", "error_ppm", "confidence", "isotopologue_of"),
    *("mean_cps", "sigmas", "seen_in", "isotope_check", "rivals", "usually"),
)
# A peak this close to a row of the user's is that row. An m/z with two decimals may be off by its rounding.
_SAME_ROW_FWHM, _ROUNDING_MZ = 0.45, 0.005
# A listed isotopologue is measured instead of subtracted, which is worse this close to another ion.
_CROWDED_FWHM = 0.7
_MAX_PARENT_NAME = 150
_NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?|-")


def format_peak_list(
    assigned: Sequence[AssignedPeak], seconds: float, user: UserList, counted: bool
) -> tuple[str, int]:
    """Return the text of the list, and how many of its rows are new.

    Args:
        assigned: the peaks of the survey, by rising m/z.
        seconds: the duration of all sums together.
        user: the list to merge into. It may be empty.
        counted: False for an Orbitrap, whose signals are intensities.
    """
    header, column_index = _extend_header(user.header, counted)
    rows = [[*cells, *[""] * (len(header) - len(cells))] for cells in user.rows]
    user_rows = _match_user_rows(assigned, user)
    names = _choose_names(assigned, user_rows, user)
    new = {id(one) for one in _choose_new_rows(assigned, user_rows, user, counted)}
    for one in assigned:
        if id(one) in new:
            rows.append([""] * len(header))
            for column, cell in _cells(one, names, seconds, user.decimal_mark).items():
                rows[-1][column_index[column]] = cell
        elif (row := user_rows.get(id(one))) is not None:
            cells = _cells(one, names, seconds, user.decimal_mark)
            if user.peaks[row].ion != one.ion:
                # These cells are about another formula than the user's.
                cells |= dict.fromkeys(("error_ppm", "confidence", "isotope_check", "usually"), "")
                choice = f"{one.ion}: the survey's choice" if one.ion else ""
                cells["rivals"] = " / ".join(filter(None, (choice, one.rivals)))
            for column, cell in cells.items():
                if column not in _IDENTITY_COLUMNS and column_index[column] >= len(user.header):
                    rows[row][column_index[column]] = cell
    lines = (
        user.delimiter.join(_escape(cell, user.delimiter) for cell in cells)
        for cells in (*user.titles, header, *rows)
    )
    return "".join(line + "\r\n" for line in lines), len(new)


def _extend_header(user_header: Sequence[str], counted: bool) -> tuple[list[str], dict[str, int]]:
    """Return the header with the survey's columns added, and the index of each column."""
    header = list(user_header)
    column_index = columns_of(header)
    for column in _COLUMNS:
        if column not in column_index:
            title = "mean_intensity" if column == "mean_cps" and not counted else column
            header += [] if title in header else [title]
            column_index[column] = header.index(title)
    return header, column_index


def _match_user_rows(assigned: Sequence[AssignedPeak], user: UserList) -> dict[int, int]:
    """Return the row of each peak that the user has listed. A row with a formula has the first claim."""
    user_rows: dict[int, int] = {}
    mz = np.array([one.mz for one in assigned])
    for row, peak in sorted(user.peaks.items(), key=lambda item: item[1].ion is None):
        if peak.summed or not assigned:
            continue
        nearest = assigned[int(np.abs(mz - peak.mz).argmin())]
        # A parent's isotopologue is not the ion that the user looks for under it.
        if nearest.parent and peak.ion and "[" not in peak.ion:
            continue
        rounding_mz = _ROUNDING_MZ if not peak.ion and peak.mz == round(peak.mz, 2) else 0.0
        same_ion = peak.ion is not None and peak.ion == nearest.ion
        if same_ion or abs(nearest.mz - peak.mz) < _SAME_ROW_FWHM * nearest.peak.fwhm + rounding_mz:
            user_rows.setdefault(id(nearest), row)
    return user_rows


def _choose_new_rows(
    assigned: Sequence[AssignedPeak], user_rows: dict[int, int], user: UserList, counted: bool
) -> list[AssignedPeak]:
    """Return the peaks that get a row of their own: the most significant, if there is no room for all."""
    listed = [peak for peak in user.peaks.values() if not peak.summed]
    ion_mz = np.array([*(one.mz for one in assigned if not one.parent), *(p.mz for p in listed), np.inf])
    taken, new = {peak.ion for peak in listed}, []
    for one in assigned:
        if id(one) in user_rows or (one.ion and one.ion in taken):
            continue
        # A saturated source ion would flag every spectrum, and the engine reads its isotopologue anyway.
        if one.peak.saturated and one.ion in SOURCE_NAMES:
            continue
        # The TOF extractor subtracts an isotopologue that has no row. The Orbitrap extractor does not.
        if counted and one.parent and one.ion:
            crowded = np.abs(ion_mz - one.mz).min() < _CROWDED_FWHM * one.peak.fwhm
            if crowded or one.abundance < MIN_LISTED_ABUNDANCE:
                continue
        taken.add(one.ion)
        # Where the user has another formula for the parent, its isotopologues are subtracted as that one's.
        parent_row = user_rows.get(id(one.parent))
        if one.parent and parent_row is not None and user.peaks[parent_row].ion not in (None, one.parent.ion):
            continue
        new.append(one)
    return sorted(new, key=lambda one: -one.peak.sigmas)[: max(MAX_PEAKS - len(user.peaks), 0)]


def _choose_names(
    assigned: Sequence[AssignedPeak], user_rows: dict[int, int], user: UserList
) -> dict[int, str]:
    """Return a name for each peak and each parent, which no other row or cell has."""
    common = proven_names(assigned)
    taken = {peak.name.casefold() for peak in user.peaks.values()}
    taken |= {cell.casefold() for row in user.rows for cell in row}
    names: dict[int, str] = {}
    for one in assigned:
        if one.parent:
            # A source ion can be a parent without being a peak of the survey.
            names.setdefault(id(one.parent), common.get(one.parent.ion, ""))
        if id(one) in user_rows:
            names[id(one)] = user.peaks[user_rows[id(one)]].name
            continue
        name = common.get(one.ion, one.ion) or f"mz{one.mz:.4f}"
        if one.parent:
            name = f"{names[id(one.parent)][:_MAX_PARENT_NAME]}_{one.tag}"
        while name.casefold() in taken:
            name += f"_{one.mz:.3f}"
        taken.add(name.casefold())
        names[id(one)] = name
    return names


def _cells(one: AssignedPeak, names: dict[int, str], seconds: float, decimal_mark: str) -> dict[str, str]:
    peak, exact_mz = one.peak, parse_ion(one.ion).mz if one.ion else one.mz
    # With two decimals or fewer, an m/z would be read as a rounded or nominal one.
    mz = round(exact_mz, 5) + 1e-5 * (round(exact_mz, 5) == round(exact_mz, 2))
    numbers = {
        "mz": f"{mz:.5f}",
        "measured_mz": f"{one.mz:.5f}",
        "precision_ppm": f"{one.precision_ppm:.1f}",
        "error_ppm": f"{1e6 * (one.mz / exact_mz - 1):.1f}" if one.ion else "",
        "confidence": f"{one.confidence:.2f}" if one.ion else "",
        "mean_cps": f"{one.share * peak.area.sum() / seconds:.4g}",
        "sigmas": f"{peak.sigmas:.0f}",
        "seen_in": str(peak.sums.size),
    }
    return {column: text.replace(".", decimal_mark) for column, text in numbers.items()} | {
        "name": names[id(one)],
        "ion": one.ion or "",
        "isotopologue_of": names[id(one.parent)] if one.parent else "",
        "isotope_check": "saturated" if peak.saturated else one.isotopes,
        "rivals": one.rivals,
        "usually": usual_compound(one.ion),
    }


def _escape(text: str, delimiter: str) -> str:
    """Return a cell that stays on one line and in one column, and that a spreadsheet does not run."""
    if _NUMBER.fullmatch(text) and delimiter not in text:
        return text
    cell = text_cell(" ".join(text.splitlines()) if "\n" in text else text)
    return f'"{cell}"' if delimiter in cell and not cell.startswith('"') else cell
