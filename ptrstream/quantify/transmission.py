"""Relative transmission from the drift tube to the detector."""

from collections.abc import Sequence

import numpy as np

from ptrstream.model import Floats, Mask

_DUTY_CYCLE_REFERENCE_MZ = 21.0
# Tables give nominal masses: the point at 21 is the ion at 21.022, however steep the curve is there.
_SAME_NOMINAL_MASS = 0.5


def transmission(points: Sequence[tuple[float, float]], mz: Floats, *, nominal: bool = False) -> Floats:
    """Return the relative transmission at each m/z.

    It is a PCHIP curve through `points`, which are (m/z, transmission) by rising m/z. Without points it is
    the duty cycle of a TOF, sqrt(m/z). See Taipale 2008, Sect. 2.4.3, and Yuan 2017, Sect. 2.3.1, step VII.
    With `nominal`, an ion at the nominal mass of a point takes that point's value.
    """
    if not points:
        return np.sqrt(mz / _DUTY_CYCLE_REFERENCE_MZ)
    x, y = np.array(points).T
    if nominal:
        nearest = x[np.abs(x - mz[:, None]).argmin(axis=1)]
        mz = np.where(np.abs(nearest - mz) < _SAME_NOMINAL_MASS, nearest, mz)
    return pchip(x, y, mz)


def pchip(x: Floats, y: Floats, at: Floats) -> Floats:
    """Interpolate by monotone cubics, and hold the first and last value beyond the ends. `x` must rise."""
    if (y == y[0]).all():
        return np.full(at.size, y[0])
    # Imported here, because it slows the start, and many instruments have no points to interpolate.
    from scipy.interpolate import PchipInterpolator

    return np.asarray(PchipInterpolator(x, y)(np.clip(at, x[0], x[-1])), np.float64)


def beyond(points: Sequence[tuple[float, float]], mz: Floats) -> Mask:
    """Return which ions lie outside the range of the points."""
    if not points:
        return np.zeros(mz.size, np.bool_)
    return (mz < points[0][0] - _SAME_NOMINAL_MASS) | (mz > points[-1][0] + _SAME_NOMINAL_MASS)
