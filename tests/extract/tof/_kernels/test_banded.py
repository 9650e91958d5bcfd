"""The band solver, against numpy's dense one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof._kernels import banded


@given(st.integers(0, 2**32), st.integers(1, 30), st.integers(0, 6), st.integers(0, 6))
def test_the_band_solver_agrees_with_numpy(seed, size, lower, upper):
    rng = np.random.default_rng(seed)
    dense = np.triu(np.tril(rng.uniform(0, 0.07, (size, size)), upper), -lower) + np.eye(size)
    band = np.array(
        [[dense[r, c] if 0 <= c < size else 0 for c in range(r - lower, r + upper + 1)] for r in range(size)],
        float,
    )
    lu, values = banded.factor(band, lower), rng.normal(size=size)
    expected = np.linalg.solve(dense, values)
    np.testing.assert_allclose(banded.solve(lu, lower, values), expected, atol=1e-12)
    variance = banded.propagate(banded.near_inverse(lu, lower), lower, np.ones(size))
    np.testing.assert_allclose(variance, (np.linalg.inv(dense) ** 2).sum(axis=1), rtol=0.01)


def test_values_after_the_last_row_are_copied():
    lu, values = banded.factor(np.full((2, 1), 2.0), 0), np.array([4.0, 8.0, 3.0])
    assert banded.solve(lu, 0, values).tolist() == [2.0, 4.0, 3.0]
    assert banded.propagate(banded.near_inverse(lu, 0), 0, values).tolist() == [1.0, 2.0, 3.0]
