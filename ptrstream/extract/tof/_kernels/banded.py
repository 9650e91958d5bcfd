"""Linear systems whose matrix is a band: ``band[row, column - row + lower]``."""

from __future__ import annotations

import numpy as np

from ptrstream._support.compiling import kernel, summing_kernel
from ptrstream.model import Floats

# LAPACK's band routines pivot, and so cannot give the part of the inverse near the diagonal in linear
# time. Overlaps of like peaks and isotopologues below the diagonal need no pivoting.


@kernel
def factor(band: Floats, lower: int) -> Floats:
    """L and U in one band."""
    lu = band.copy()
    size, upper = lu.shape[0], lu.shape[1] - lower - 1
    for pivot in range(size):
        for row in range(pivot + 1, min(pivot + lower + 1, size)):
            at = pivot - row + lower
            if lu[row, at] != 0.0:
                lu[row, at] /= lu[pivot, lower]
                for k in range(1, upper + 1):
                    lu[row, at + k] -= lu[row, at] * lu[pivot, lower + k]
    return lu


@kernel
def solve(lu: Floats, lower: int, values: Floats, first: int, stop: int) -> None:
    """Solve in place for rows `first` to `stop`, taking the others as zero."""
    upper = lu.shape[1] - lower - 1
    # Each row waits for the one before, so that one is carried along and not read back.
    last = 0.0
    for row in range(first, stop):
        at, rest = np.uint64(row), values[np.uint64(row)]
        for k in range(max(row - lower, first), row - 1):
            rest -= lu[at, np.uint64(k - row + lower)] * values[np.uint64(k)]
        values[at] = last = rest - lu[at, np.uint64(lower - 1)] * last if lower and row > first else rest
    for row in range(stop - 1, first - 1, -1):
        at, rest = np.uint64(row), values[np.uint64(row)]
        for k in range(2, min(upper + 1, stop - row)):
            rest -= lu[at, np.uint64(lower + k)] * values[np.uint64(row + k)]
        if upper and row < stop - 1:
            rest -= lu[at, np.uint64(lower + 1)] * last
        values[at] = last = rest * (1.0 / lu[at, np.uint64(lower)])


@kernel
def near_inverse(lu: Floats, lower: int) -> Floats:
    """The inverse within the same band. Beyond it lie only corrections to corrections."""
    size, upper = lu.shape[0], lu.shape[1] - lower - 1
    inverse = np.zeros(lu.shape)
    column = np.zeros(size)
    for k in range(size):
        first, stop = max(k - upper, 0), min(k + lower + 1, size)
        column[first:stop] = 0.0
        column[k] = 1.0
        solve(lu, lower, column, first, stop)
        for row in range(first, stop):
            inverse[row, k - row + lower] = column[row]
    return inverse


@summing_kernel
def propagate(inverse: Floats, lower: int, variance: Floats) -> Floats:
    """The variances of the unknowns, from independent variances of the right-hand side."""
    size, width = inverse.shape
    padded = np.zeros(size + width)
    for row in range(size):
        padded[row + lower] = variance[row]
    result = np.empty(size)
    for row in range(np.uint64(size)):
        total = 0.0
        for k in range(np.uint64(width)):
            total += inverse[row, k] * inverse[row, k] * padded[row + k]
        result[row] = total
    return result
