"""Solve linear systems whose matrix M is zero except near its diagonal.

The matrix is stored as a band: ``band[row, column - row + lower]`` is ``M[row, column]``, where `lower` is
the number of diagonals below the main one.

LAPACK's band routines pivot, and so cannot give the part of the inverse near the diagonal in linear time.
Overlaps of similar peaks, and isotopologues below the diagonal, need no pivoting.

An index of type ``np.uint64`` saves numba the test for a negative one.
"""

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel, summing_kernel
from ptrstream.model import Floats


@kernel
def factor(band: Floats, lower: int) -> Floats:
    """Return the factors L and U of M = L U, in one band of the same shape. The diagonal of L is 1."""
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


@inlined_kernel
def solve(lu: Floats, lower: int, values: Floats) -> Floats:
    """Return x of ``M x = values``, with `lu` from `factor`. Values after the last row of M are copied."""
    x = values.copy()
    _solve_rows(lu, lower, x, np.int64(0), lu.shape[0])  # numba would compile it again for a constant 0.
    return x


@kernel
def _solve_rows(lu: Floats, lower: int, values: Floats, first: int | np.int64, stop: int) -> None:
    """Solve in place for the rows from `first` up to `stop`, and take all other unknowns as zero."""
    upper = lu.shape[1] - lower - 1
    # Each row waits for the one before it, so that one stays in a variable and is not read back from memory.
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
    """Return the inverse of M within the same band. Beyond the band lie only corrections to corrections."""
    size, upper = lu.shape[0], lu.shape[1] - lower - 1
    inverse = np.zeros(lu.shape)
    column = np.zeros(size)
    for k in range(size):
        first, stop = max(k - upper, 0), min(k + lower + 1, size)
        column[first:stop] = 0.0
        column[k] = 1.0
        _solve_rows(lu, lower, column, first, stop)
        for row in range(first, stop):
            inverse[row, k - row + lower] = column[row]
    return inverse


@summing_kernel
def propagate(inverse: Floats, lower: int, variance: Floats) -> Floats:
    """Return the variances of x from those of independent values: ``inverse(M)**2 @ variance``.

    Variances after the last row of M are copied.
    """
    size, width = inverse.shape
    padded = np.zeros(size + width)
    for row in range(size):
        padded[row + lower] = variance[row]
    result = variance.copy()
    for row in range(np.uint64(size)):
        total = 0.0
        for k in range(np.uint64(width)):
            total += inverse[row, k] * inverse[row, k] * padded[row + k]
        result[row] = total
    return result
