"""Detection limits for one spectrum's duration, in the units of the signals given."""

import numpy as np

from ptrstream.model import Floats

_SIGNAL_TO_NOISE = 3.0


def from_scatter(scatter: Floats, one_ion: Floats) -> Floats:
    """Return twice the standard deviation in a zero (Taipale 2008, Sect. 2.4.4).

    A zero with few counts or none has hardly any scatter, but a spectrum cannot show less than one ion. So
    the limit is at least `one_ion`, the signal of one counted ion. That is NaN where ions are not counted.
    """
    return np.where(np.isnan(one_ion) & (scatter > 0.0), 2.0 * scatter, np.maximum(2.0 * scatter, one_ion))


def from_counting(counting: Floats, one_ion: Floats, excess: float) -> Floats:
    """Return the signal s that solves Yuan 2017, Eq. 14: ``s = 3 alpha sqrt(s + 2 B t)``, in ions.

    Args:
        counting: The counting error of the background, sqrt(B t), shape (columns,).
        one_ion: The signal of one counted ion, shape (columns,).
        excess: Yuan's alpha; see `excess_noise`.
    """
    factor = (_SIGNAL_TO_NOISE * excess) ** 2
    return 0.5 * factor * one_ion + np.sqrt((0.5 * factor * one_ion) ** 2 + 2.0 * factor * counting**2)


def excess_noise(scatter: Floats, counting: Floats) -> float:
    """Return Yuan's alpha: by what factor the backgrounds are typically noisier than counting alone."""
    known = np.isfinite(scatter) & (counting > 0.0)
    return max(float(np.median(scatter[known] / counting[known])), 1.0) if known.any() else 1.0
