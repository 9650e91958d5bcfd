"""Each vector operation gives the same bits in a kernel as in plain numpy."""

import numba
import numpy as np
import pytest

from ptrstream._support import simd
from ptrstream._support.simd import WIDTH


def every_operation(values, mask, at, stop, out):
    a, b = simd.load(values, at), simd.load(values, 0)
    results = (
        a + b,
        a - b,
        a * b,
        1.0 - 0.3 * a + (b - 0.1) * 3,
        simd.elements_of((0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)),
        simd.load_before(values, stop - 3, stop),
        simd.load_before(values, at, stop),
        simd.load_before(mask, stop - 5, stop),
        simd.keep_first(a, stop - at),
        simd.larger(a, b),
        simd.size_of(a),
        simd.zero_from(a, simd.repeat(0.7)),
        simd.repeat(simd.total_of(a)),
        simd.repeat(simd.largest_of(simd.zero_from(a, simd.repeat(np.inf)))),
        simd.running_totals(a),
        simd.totals_of((a, b, a * b, a + b, a - b, a * a, b * b, b - a)),
    )
    simd.prefetch(values, 10**9)
    for row, vector in enumerate(results):
        simd.store(out, row * WIDTH, vector)


compiled = numba.njit(every_operation)


@pytest.mark.parametrize("odd_value", [0.0, np.nan, np.inf])
def test_both_forms_agree_at_every_position_up_to_the_end_of_the_array(odd_value):
    rng = np.random.default_rng(1)
    values, mask = rng.normal(size=21).astype(np.float32), rng.integers(0, 256, 21, np.uint8)
    values[10] = odd_value
    for at in range(values.size - WIDTH + 1):
        for stop in range(5, values.size + 1):
            fast, plain = np.zeros((2, 16 * WIDTH), np.float32)
            compiled(values, mask, at, stop, fast)
            with np.errstate(invalid="ignore"):
                every_operation(values, mask, at, stop, plain)
            np.testing.assert_array_equal(fast, plain)


def test_the_sums_are_those_of_numpy():
    rows = np.random.default_rng(2).integers(-99, 99, (WIDTH, WIDTH)).astype(np.float32)
    assert simd.total_of(rows[0]) == rows[0].sum()
    np.testing.assert_array_equal(simd.running_totals(rows[0]), rows[0].cumsum())
    np.testing.assert_array_equal(simd.totals_of(tuple(rows)), rows.sum(axis=1))


@pytest.mark.parametrize(
    "values", [np.zeros(16), np.zeros(16, np.float32)[::2], np.zeros((8, 8), np.float32)]
)
def test_a_kernel_refuses_an_array_that_is_not_one_contiguous_row_of_float32(values):
    with pytest.raises(numba.TypingError):
        numba.njit(lambda values: simd.total_of(simd.load(values, 0)))(values)


def test_a_kernel_refuses_to_store_into_a_read_only_array():
    values = np.zeros(WIDTH, np.float32)
    values.setflags(write=False)
    with pytest.raises(numba.TypingError):
        numba.njit(lambda values: simd.store(values, 0, simd.repeat(1.0)))(values)
