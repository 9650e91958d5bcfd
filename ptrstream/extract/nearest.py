"""Look up the nearest of some sorted values."""

import numpy as np

from ptrstream.model import Floats, Ints


def nearest(rising: Floats, values: Floats) -> Ints:
    """Return, for each of `values`, the index of the closest in `rising`, which must not be empty."""
    after = np.minimum(np.searchsorted(rising, values), rising.size - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(rising[before] - values) <= np.abs(rising[after] - values), before, after)
