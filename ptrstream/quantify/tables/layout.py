"""Match the columns of a count-rate table to a peak list and to the reagent ions."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import USUAL_REAGENTS
from ptrstream.extract.targets import default_reagents
from ptrstream.formats.peak_lists.peaks import completed, with_unique_names
from ptrstream.formats.tables.header import Heading
from ptrstream.model import MAX_MZ, MAX_PEAKS, Basis, Floats, Ints, Peak, Reagent

_FLAT = ((1.0, 1.0), (MAX_MZ, 1.0))
# A heading with three or more decimals matches within the larger of these.
_SAME_MZ, _SAME_RELATIVE_MZ = 0.005, 30e-6
_MAIN_ISOTOPOLOGUE = {"NO+": 29.9974, "O2+": 31.9893, "NH4+": 18.0338}
_NAMED_IN_MESSAGE = 5


@dataclass(frozen=True, slots=True, eq=False)
class TableLayout:
    """Says which column of a table holds which ion. `notes` are for the user."""

    basis: Basis
    columns: Ints
    """For each peak and then each reagent ion, its column of the table; -1 where there is none."""
    mz: Floats
    """The m/z of each peak and then of each reagent ion."""
    quadrupole: bool
    notes: tuple[str, ...]


def match_columns(
    headings: Mapping[int, Heading],
    listed: Sequence[Peak] | None,
    config: Config,
    chemistry: str,
    from_tof: bool,
) -> TableLayout:
    """Match the table's columns to the peaks and the reagent ions. Raises ValueError.

    Args:
        headings: Those that may be of ions, by the number of their column.
        listed: The peak list. With None, the headings themselves give the peaks.
        from_tof: The table is known to come from TOF spectra.
    """
    tables = config.tables
    masses = [heading.mz for heading in headings.values() if heading.mz is not None]
    quadrupole = tables.analyser == "quadrupole"
    guessed = not (tables.analyser or tables.duty_cycle_mz or from_tof)
    if guessed:
        quadrupole = bool(masses) and all(mz.is_integer() for mz in masses)
    if listed is None:
        peaks, columns = _peaks_from_headings(headings, quadrupole)
    else:
        peaks, columns = tuple(listed), _match_peaks(headings, listed, quadrupole)
    if len(peaks) > MAX_PEAKS:
        raise ValueError(f"has more than the limit of {MAX_PEAKS:,} ions")
    known = {k: heading.mz for k, heading in headings.items() if heading.mz is not None}
    known |= {k: peak.mz for peak, k in zip(peaks, columns, strict=True) if k >= 0 and k not in known}
    reagents = _match_reagents(known, config, chemistry, quadrupole)
    notes = []
    if quadrupole and guessed:
        notes.append("whole-number masses are taken for a quadrupole's; tables.analyser can say otherwise")
    if quadrupole and not config.transmission.points:
        notes.append("the transmission is taken as flat; transmission.points can give the real one")
    elif guessed and not quadrupole:
        notes.append("the rates are taken as not corrected for the duty cycle; else set tables.duty_cycle_mz")
    if absent := [peak.name for peak, k in zip(peaks, columns, strict=True) if k < 0]:
        notes.append(f"no column matches {_list_names(absent)} of the peak list")
    used = {*columns, *(k for _, k in reagents)}
    if unused := [h.text for k, h in headings.items() if k not in used and (h.mz or h.unit == "rate")]:
        notes.append(f"no single entry of a peak list matches {_list_names(unused)}")
    basis = Basis(peaks, tuple(r for r, _ in reagents), _FLAT if quadrupole else (), chemistry=chemistry)
    return TableLayout(
        basis,
        np.array([*columns, *(k for _, k in reagents)], np.int64),
        np.array([peak.mz for peak in peaks] + [reagent.mz for reagent, _ in reagents], np.float64),
        quadrupole,
        tuple(notes),
    )


def _list_names(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_IN_MESSAGE
    return ", ".join(map(repr, names[:_NAMED_IN_MESSAGE])) + (f" and {more} more" if more > 0 else "")


def _peaks_from_headings(
    headings: Mapping[int, Heading], quadrupole: bool
) -> tuple[tuple[Peak, ...], list[int]]:
    built_in = {peak.name.casefold(): peak for peak in built_in_peaks()}
    peaks = {}
    for k, heading in headings.items():
        if heading.mz is not None:
            mz = float(round(heading.mz)) if quadrupole and not heading.ion else heading.mz
            plain = not any(map(str.isalpha, heading.name.lower().strip("xmzq/=asu ")))
            peaks[k] = completed(Peak("" if plain else heading.name, mz, heading.ion))
        elif heading.name.casefold() in built_in:
            peaks[k] = built_in[heading.name.casefold()]
    return with_unique_names(list(peaks.values())), list(peaks)


def _match_peaks(headings: Mapping[int, Heading], listed: Sequence[Peak], quadrupole: bool) -> list[int]:
    """Return each peak's column, or -1. Match by name, else by formula, else by an unambiguous m/z."""
    columns = [-1] * len(listed)
    free = dict(headings)
    for level in range(3):
        places: dict[str | None, list[int]] = {}
        for k, heading in free.items():
            places.setdefault(_keys(heading)[level], []).append(k)
        for row, peak in enumerate(listed):
            key = _keys(peak)[level]
            if columns[row] < 0 and key and (same := places.pop(key, None)):
                if len(same) > 1:
                    raise ValueError(f"has two columns for {key}")
                columns[row] = same[0]
                del free[same[0]]
    order = sorted((peak.mz, row) for row, peak in enumerate(listed) if columns[row] < 0)
    claims: dict[int, list[tuple[float, int]]] = {}
    for k, heading in free.items():
        if (mz := heading.mz) is None:
            continue
        near = order[bisect.bisect(order, (mz - 0.5, 0)) : bisect.bisect(order, (mz + 0.5, 0))]
        nominal = quadrupole or mz.is_integer()
        near = [(other, row) for other, row in near if nominal or abs(other - mz) < _mz_tolerance(mz)]
        near = [(other, row) for other, row in near if not (heading.ion and listed[row].ion)]
        if len(near) == 1 or (near and not nominal):
            distance, row = min((abs(other - mz), row) for other, row in near)
            claims.setdefault(row, []).append((distance, k))
    for row, found in claims.items():
        (distance, columns[row]), *others = sorted(found)
        if others and others[0][0] == distance:
            raise ValueError(f"has two columns for {listed[row].name}")
    return columns


def _keys(item: Peak | Heading) -> tuple[str, str, str | None]:
    return item.name, item.name.casefold(), item.ion


def _mz_tolerance(mz: float) -> float:
    """Return how far an ion may lie from a heading's m/z, which depends on the decimals that it has."""
    return (
        0.05 if mz == round(mz, 1) else 0.007 if mz == round(mz, 2) else max(_SAME_MZ, _SAME_RELATIVE_MZ * mz)
    )


def _match_reagents(
    known: Mapping[int, float], config: Config, chemistry: str, quadrupole: bool
) -> list[tuple[Reagent, int]]:
    """Return the reagent ions, each with its column or -1. `known` is the m/z of each column."""

    def column(mz: float) -> int:
        near = [
            (abs(other - mz), k)
            for k, other in known.items()
            if abs(other - mz)
            < (
                0.5
                if quadrupole or mz.is_integer() or other.is_integer()
                else max(_mz_tolerance(mz), _mz_tolerance(other))
            )
        ]
        return min(near)[1] if near else -1

    if config.reagent.ions:
        return [(Reagent(mz, factor), column(mz)) for mz, factor in config.reagent.ions]
    if chemistry in USUAL_REAGENTS:
        choices = [(Reagent(*USUAL_REAGENTS[chemistry]), Reagent(_MAIN_ISOTOPOLOGUE[chemistry], 1.0))]
    else:
        primary, cluster = default_reagents()
        choices = [(primary, Reagent(19.0178, 1.0)), (cluster, Reagent(37.0284, 1.0))]
    found: list[tuple[Reagent, int]] = []
    for usual, main in choices:
        present = [(reagent, column(reagent.mz)) for reagent in (usual, main) if column(reagent.mz) >= 0]
        found += present[:1] or ([] if found else [(usual, -1)])
    return found
