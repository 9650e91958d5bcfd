"""Steps B to E of the PTR Data Toolkit (Jensen 2023, Sect. 3). Step A is in `fragments`."""

from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.calibration.regression import FittedLine, orthogonal_line
from ptrstream.quantify.sensitivity.sigmoids import Sigmoids, fit_sigmoids

# Relative errors that no number of counts removes. They only set the regressions' weights.
_LABORATORY_ERROR = 0.03
_FIELD_ERROR = 0.005
# A line gets an offset only with this many points, whose x span at least this factor.
_LEAST_FOR_OFFSET, _LEAST_SPAN_FOR_OFFSET = 4, 1.5
_OFFSET_ROUNDS = 6


@dataclass(frozen=True, slots=True, eq=False)
class ToolkitCurve:
    """The Toolkit's model: a line of sensitivity against k, times a transmission."""

    line: FittedLine
    sigmoids: Sigmoids

    def sensitivity(self, mz: Floats, k: Floats) -> Floats:
        """Return Eq. 7 without the fraction f. It is NaN where an offset would make it negative."""
        expected = self.line.slope * k + self.line.offset
        return np.where(expected > 0.0, expected, np.nan) * self.sigmoids.transmission(mz)


def field_against_laboratory(laboratory: Floats, field: Floats, field_err: Floats) -> FittedLine:
    """Fit the field's sensitivities against the laboratory's, all in ncps per ppb (step B)."""
    return orthogonal_line(
        *(laboratory, _LABORATORY_ERROR * laboratory, field, np.hypot(field_err, _LABORATORY_ERROR * field)),
        through_origin=not _can_fit_offset(laboratory),
    )


def fit_toolkit(
    mz: Floats,
    k: Floats,
    sensitivity: Floats,
    error: Floats,
    points: tuple[tuple[float, float], ...],
    plateau: tuple[float, float] | None,
    through_origin: bool,
) -> ToolkitCurve:
    """Fit the line against k (step C) and the transmission (step D).

    The shape of the transmission does not depend on the slope, so it comes first, and step C can use every
    standard with it divided out. Only an offset makes the steps depend on each other.

    Args:
        mz: The standards' m/z. All arrays have the shape (standards,).
        k: Their rate constants, in 1e-9 cm3/s.
        sensitivity: In ncps per ppb, divided by the fraction f and by the transmission known beforehand.
        error: Its error.
        points: The (m/z, transmission) points known beforehand.
        plateau: The range of m/z for step C, or None for all.
    """
    inside = (mz >= plateau[0]) & (mz <= plateau[1]) if plateau else np.ones(mz.size, np.bool_)
    inside |= not inside.any()
    relative_err = np.hypot(error / sensitivity, _FIELD_ERROR)
    no_offset = through_origin or not _can_fit_offset(k[inside])
    expected = k
    for _ in range(1 if no_offset else _OFFSET_ROUNDS):
        sigmoids = fit_sigmoids(mz, sensitivity / expected, relative_err, points)
        x, y = k[inside], (sensitivity / sigmoids.transmission(mz))[inside]
        line = orthogonal_line(
            x, sigmoids.k_scatter * x, y, y * relative_err[inside], through_origin=no_offset
        )
        expected = line.slope * k + line.offset
        if not (no_offset or (line.slope > 0.0 and (expected > 0.0).all())):
            return fit_toolkit(mz, k, sensitivity, error, points, plateau, True)
    return ToolkitCurve(line, sigmoids)


def _can_fit_offset(x: Floats) -> bool:
    return x.size >= _LEAST_FOR_OFFSET and bool(x.max() > _LEAST_SPAN_FOR_OFFSET * x.min())
