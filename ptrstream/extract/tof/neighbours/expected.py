"""What each listed peak should look like, and how uncertain its value is beyond counting.

The error of axis, width and shape follows the idea in Yuan 2017, Sect. 2.3.3: perturb each, and see how much
the value changes. If a line of ion j moves, its share S in each window m changes, and the value of ion i by

    x[j] * sum over m of inverse(M)[i, m] * change of S[m]

The squares of all such changes add up to ``variance[i] = sum over j of Q[i, j] * x[j]**2``. For a lone peak,
Q is next to nothing. Limits for which no reason is given are empirical.
"""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.neighbours.shape_table import (
    FIRST_U,
    LAST_U,
    ShapeTable,
    look_up,
    shape_at,
    shape_variance,
)
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Floats, Ints, Singles

TEST_EDGES: Floats = np.array([-2.0, -1.25, -0.75, -0.35, 0.0, 0.35, 0.75, 1.25, 2.0])
"""The edges of the bins in which a peak's shape is tested, in widths from its centre."""
TEST_BINS = 8

# The windows on each side of an ion that its value can depend on.
_NEIGHBOUR_WINDOWS = 3
# A rare line counts only this close to a peak, and any line only if it adds this share of its ion.
_RARE_ABUNDANCE, _RARE_WITHIN_FWHM, _LEAST_SHARE = 2e-3, 3.5, 1e-6


class UncertainLines(NamedTuple):
    """All lines of the matrix by rising place, with their errors. All arrays are (lines,)."""

    x: Floats
    fwhm: Floats
    peak: Ints
    """The peak whose value scales the line."""
    abundance: Floats
    abundance_error: Floats
    """Relative."""
    shift_error: Floats
    """In widths."""
    width_error: Floats
    """Relative."""


class ExpectedShapes(NamedTuple):
    """For each tested peak, one entry for every peak that adds ions near it."""

    peak: Ints
    """(tested,) the listed peaks that have a window of their own, by rising m/z."""
    x: Floats
    fwhm: Floats
    start: Ints
    """(tested + 1,) the entries of tested peak k are those from ``start[k]`` up to ``start[k + 1]``."""
    source: Ints
    """(entries,) the peak that adds the ions."""
    value_variance: Singles
    """(entries,) Q of the formula above."""
    shares: Singles
    """(entries * 2 * `TEST_BINS`,) the share of the source's ions in each bin, and then its variance."""


def expected_shapes(
    windows: Windows, rows: Ints, x: Floats, fwhm: Floats, lines: UncertainLines, shape: ShapeTable
) -> ExpectedShapes:
    """Prepare the tests of those `rows` of `windows`, whose peaks lie at `x` with the width `fwhm`."""
    first = np.searchsorted(lines.x, x - (LAST_U + TEST_EDGES[-1]) * fwhm)
    stop = np.searchsorted(lines.x, x - (FIRST_U + TEST_EDGES[0]) * fwhm)
    most = int((stop - first).sum())
    tests = ExpectedShapes(
        windows.peak[rows],
        x,
        fwhm,
        np.zeros(rows.size + 1, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.float32),
        np.empty(most * 2 * TEST_BINS, np.float32),
    )
    _fill_entries(tests, rows, first, stop, windows, lines, shape, TEST_EDGES)
    entries = tests.start[-1]
    return tests._replace(
        source=tests.source[:entries].copy(),
        value_variance=tests.value_variance[:entries].copy(),
        shares=tests.shares[: entries * 2 * TEST_BINS].copy(),
    )


@kernel
def _fill_entries(
    tests: ExpectedShapes,
    rows: Ints,
    first: Ints,
    stop: Ints,
    windows: Windows,
    lines: UncertainLines,
    shape: ShapeTable,
    edges: Floats,
) -> None:
    tested, centre, width, start, source, value_variance, shares = tests
    low, high, inverse, lower = windows.low, windows.high, windows.inverse, windows.lower
    line_x, line_fwhm, line_peak, line_abundance, abundance_error, shift_error, width_error = lines
    cumulative, density, tail_error = shape.cumulative, shape.density, shape.tail_error
    entries = 0
    for k in range(rows.size):
        row, shape_ions = rows[k], shape_at(shape, width[k]).ions
        for line in range(first[k], stop[k]):
            abundance, per_width = line_abundance[line], 1.0 / line_fwhm[line]
            distance = (centre[k] - line_x[line]) * per_width
            if abundance < _RARE_ABUNDANCE and abs(distance) > _RARE_WITHIN_FWHM:
                continue
            step = width[k] * per_width
            near = look_up(cumulative, distance + edges[-1] * step) - look_up(
                cumulative, distance + edges[0] * step
            )
            if abundance * max(abs(near), tail_error) < _LEAST_SHARE:
                continue
            entry = start[k]
            while entry < entries and source[entry] != line_peak[line]:
                entry += 1
            at = entry * 2 * TEST_BINS
            if entry == entries:
                source[entry], value_variance[entry], entries = line_peak[line], 0.0, entries + 1
                for b in range(2 * TEST_BINS):
                    shares[at + b] = 0.0

            u = distance + edges[0] * step
            before, height = look_up(cumulative, u), look_up(density, u)
            for b in range(TEST_BINS):
                next_u = distance + edges[b + 1] * step
                share, next_height = look_up(cumulative, next_u) - before, look_up(density, next_u)
                variance = shape_variance(share, u, next_u - u, shape_ions, tail_error)
                variance += (abundance_error[line] * share) ** 2 + (
                    shift_error[line] * (next_height - height)
                ) ** 2
                variance += (width_error[line] * (next_height * next_u - height * u)) ** 2
                shares[at + b] += abundance * share
                shares[at + TEST_BINS + b] += abundance * abundance * variance
                u, before, height = next_u, before + share, next_height

            by_abundance = by_shift = by_width = variance = 0.0
            for other in range(
                max(row - _NEIGHBOUR_WINDOWS, 0), min(row + _NEIGHBOUR_WINDOWS + 1, inverse.shape[0])
            ):
                weight = inverse[row, other - row + lower]
                if abs(weight) < 1e-3:
                    continue
                u, next_u = (low[other] - line_x[line]) * per_width, (high[other] - line_x[line]) * per_width
                share = look_up(cumulative, next_u) - look_up(cumulative, u)
                height, next_height = look_up(density, u), look_up(density, next_u)
                by_abundance += weight * share
                by_shift += weight * (next_height - height)
                by_width += weight * (next_height * next_u - height * u)
                # An error of the shape only moves the ions of a peak about within its own window.
                if not (other == row and line_peak[line] == tested[k]):
                    outside = min(share, 1.0 - share)
                    variance += weight**2 * shape_variance(
                        outside, 0.5 * (u + next_u), next_u - u, shape_ions, tail_error
                    )
            variance += (abundance_error[line] * by_abundance) ** 2 + (shift_error[line] * by_shift) ** 2
            variance += (width_error[line] * by_width) ** 2
            value_variance[entry] += abundance * abundance * variance
        start[k + 1] = entries
