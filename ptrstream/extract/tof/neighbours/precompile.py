"""Compile the slowest kernels of this folder without a spectrum, so that another process can do it."""

import numpy as np

from ptrstream.extract.tof.baseline import Baseline
from ptrstream.extract.tof.integrate import Integrated
from ptrstream.extract.tof.neighbours.local_fit import BINS
from ptrstream.extract.tof.neighbours.peak_table import NO_PEAKS, ListedLines
from ptrstream.extract.tof.neighbours.search import SummedRegions, search_regions
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable
from ptrstream.extract.tof.neighbours.shape_test import Misfits, Suspects
from ptrstream.extract.tof.neighbours.suspects import fit_suspects


def compile_local_fits() -> None:
    """Call the two kernels that fit regions, with no region. That leaves them in numba's cache."""
    numbers, indices, table = np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0))
    bins, lines = np.zeros((0, 4, BINS)), ListedLines(numbers, indices, numbers, numbers, 0)
    shape, mask = ShapeTable(numbers, numbers, 1.0, 1.0, 1.0, 1.0), np.zeros(0, np.bool_)
    regions = SummedRegions(numbers, numbers, indices, bins, numbers, table)
    search_regions(regions, NO_PEAKS, 0, lines, shape, 0.5, 1.0, mask, table)
    spectrum = Integrated(Baseline(numbers, numbers, numbers), numbers, numbers, np.zeros(0, np.uint32))
    suspects = Suspects(indices, numbers, numbers, numbers)
    fit_suspects(
        suspects, bins, NO_PEAKS, lines, shape, 1.0, 1.0, spectrum, numbers, Misfits.empty(0), numbers
    )
