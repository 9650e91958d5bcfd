"""The listed peaks and the nuisance peaks, in the form that the fits take."""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel
from ptrstream.model import Floats, Ints

UNUSED, LISTED, COMMON, NUISANCE = 0, 1, 2, 3
"""The kinds of peak. A plain sum is unused, and so is a row that waits for a new nuisance peak."""

CARBON_13_MZ = 1.003355
"""The mass of 13C less that of 12C."""
CARBON_13_RATIO = 0.0108
"""13C over 12C, at natural abundance."""
ESTIMATED_ISOTOPOLOGUE_ERROR = 0.3
"""The relative error of `estimated_carbon_13`."""
ISOTOPOLOGUE_ERROR = 0.015
"""The relative error of an isotopologue that follows from a formula. Transmission accounts for most of it."""


class PeakTable(NamedTuple):
    """All arrays are (peaks,). The peak list comes first. Errors of places are in widths."""

    kind: Ints
    x: Floats
    """The place of the peak, in ``mz**exponent``."""
    stretch: Floats
    """How much wider it is than the width curve says, as a share of that width."""
    place_error: Floats
    """How far it may lie from `x`, relative to its neighbours."""
    axis_error: Floats
    """How far the peaks around it may lie from their places together."""
    width_error: Floats
    """The same for their relative width."""
    carbon_13: Floats
    """The abundance of a nuisance peak's 13C isotopologue. Those of listed ions are in `ListedLines`."""
    carbon_13_x: Floats


class ListedLines(NamedTuple):
    """The listed ions and their isotopologues, by rising place. All arrays are (lines,)."""

    x: Floats
    peak: Ints
    abundance: Floats
    """Relative to the listed peak. It is exactly 1 only for that peak itself."""
    abundance_error: Floats
    """Relative."""
    listed: int
    """The length of the peak list."""


NO_PEAKS = PeakTable(np.zeros(0, np.int64), *np.zeros((7, 0)))


def joined(first: PeakTable, second: PeakTable) -> PeakTable:
    """Return a new table with the rows of both."""
    return PeakTable._make(map(np.concatenate, zip(first, second, strict=True)))


def rows_of(table: PeakTable, rows: Ints) -> PeakTable:
    """Return a new table with these rows."""
    return PeakTable._make(column[rows] for column in table)


def with_room(table: PeakTable, rows: int) -> PeakTable:
    """Return a copy of `table` with so many unused rows at its end."""
    return joined(table, PeakTable._make(np.zeros(rows, column.dtype) for column in table))


@inlined_kernel
def estimated_carbon_13(mz: float) -> float:
    """Return the likely abundance of the 13C isotopologue of an organic ion whose formula is unknown.

    The ion is taken to be CxHyOz+ with y = 1.5 x + 1. Its nominal mass and its mass defect then give x. The
    limits are those of a hydrocarbon, and of an ion that is mostly other atoms.
    """
    nominal = round(mz / 1.0005)
    carbons = (mz - nominal - 0.0073 + 0.00032 * (nominal - 1.0)) / 0.016
    return CARBON_13_RATIO * min(max(carbons, mz / 30.0), mz / 13.0) if mz > 26.5 else 0.0
