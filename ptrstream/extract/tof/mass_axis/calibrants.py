"""Choose the calibrants among the identified peaks of a sum, and settle the exponent with them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.mass_axis.search import Identified
from ptrstream.extract.tof.peaks.finder import Measured
from ptrstream.model import Floats, Mask, MassAxis

# What no number of counts removes from the error of a calibrant's centre, in widths.
_FLOOR = 0.015
_STRETCHES = 8
_PER_STRETCH = 3
_LARGEST_ERROR = 0.12
_EXPONENT_SPAN = 5.0
_EXPONENT_CALIBRANTS = 5


@dataclass(frozen=True, slots=True, eq=False)
class Calibrants:
    mz: Floats
    fwhm: Floats
    """As measured in the sum, in samples."""
    floor: Floats
    """The error of each centre beyond counting, in samples."""
    axis: MassAxis


def choose_calibrants(
    peaks: Measured, fwhm: Floats, clean: Mask, trust: Floats, named: Identified, library: IonLibrary
) -> Calibrants | None:
    """The best few clean ions of each stretch of the mass range."""
    use = clean & (named.ion >= 0) & library.calibrant[named.ion] & (peaks.centre_err < _LARGEST_ERROR * fwhm)
    if not use.any():
        return None
    mz, centre = library.mz[named.ion[use]], peaks.centre[use]
    mass_error = library.mz_rel_err[named.ion[use]] * named.axis.exponent * (centre - named.axis.b)
    floor = np.hypot(_FLOOR * fwhm[use] / np.sqrt(trust[use]), mass_error)
    error = np.hypot(peaks.centre_err[use], floor)
    axis, agrees = _fit(mz, centre, error, named.axis)

    # Ranked by the error in a short sum, where counts weigh more than they do here.
    order = np.argsort(np.hypot(5.0 * peaks.centre_err[use], floor) / fwhm[use], kind="stable")
    order = order[agrees[order]]
    stretch = (_STRETCHES * np.log(mz[order] / mz[0]) / (np.log(mz[-1] / mz[0]) + 1e-9)).astype(np.int64)
    best = np.sort(np.concatenate([order[stretch == k][:_PER_STRETCH] for k in range(_STRETCHES)]))
    return Calibrants(mz[best], peaks.fwhm[use][best], floor[best], axis) if best.size else None


def _fit(mz: Floats, centre: Floats, error: Floats, start: MassAxis) -> tuple[MassAxis, Mask]:
    """Least squares on Holzinger 2015, Eq. 1, dropping the worst ion for as long as it is an outlier.

    The exponent changes only where the ions span enough and no single one of them asks for the change.
    """
    agrees = np.ones(mz.size, np.bool_)
    while True:
        m, y, sigma = mz[agrees], centre[agrees], error[agrees]
        exponent = start.exponent
        if m.size >= _EXPONENT_CALIBRANTS and m[-1] >= _EXPONENT_SPAN * m[0]:
            exponent += _exponent_change(m, y, sigma, start)
        # The start of the flight is held loosely, which matters only where the ions lie close together.
        design = np.vstack([np.stack([m**exponent, np.ones(m.size)], axis=1) / sigma[:, None], [0.0, 0.2]])
        if exponent != start.exponent:
            design[-1] = 0.0
        target = np.append(y / sigma, design[-1, 1] * start.b)
        (a, b), *_ = np.linalg.lstsq(design, target)
        z = np.abs(a * m**exponent + b - y) / sigma
        if z.max() < 4.0 or m.size <= 3:
            return MassAxis(float(a), float(b), exponent), agrees
        agrees[np.flatnonzero(agrees)[z.argmax()]] = False


def _exponent_change(mz: Floats, centre: Floats, error: Floats, start: MassAxis) -> float:
    root = mz**start.exponent
    design = np.stack([root, np.ones(mz.size), root * np.log(mz)], axis=1) / error[:, None]
    q, r = np.linalg.qr(design)
    projected = q.T @ (centre / error)
    residual = centre / error - q @ projected
    a, _, curve = np.linalg.solve(r, projected)
    # What the fixed exponent leaves unexplained, were its worst ion left out.
    fixed = residual + q[:, 2] * projected[2]
    leverage = np.minimum((q[:, :2] ** 2).sum(axis=1), 0.999)
    without_worst = fixed @ fixed - (fixed**2 / (1.0 - leverage)).max()
    scatter = max(residual @ residual / (mz.size - 3), 0.25)
    if projected[2] ** 2 < 12.0 * scatter or without_worst < residual @ residual + 4.0 * scatter:
        return 0.0
    # The first-order term is curve = a' * change, where a' is the scale at the mean log m/z.
    return float(curve / (a + curve * np.log(mz).mean()))
