"""The relative transmission curve of Taipale 2008, Sect. 2.4.3."""

from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.transmission import pchip

QUADRUPOLE_SHARES = (0.7, 0.4)
"""The last two anchors, as shares of the transmission of the heaviest standard and of that at m/z 107."""

# The paper's last anchors lie at 129 and 170 for a standard to 107, and at 151 and 170 for one to 129.
_NEXT_ANCHOR_MZ_STEP = 22.0
_REFERENCE_MZ, _LAST_MZ = 107.0, 170.0


@dataclass(frozen=True, slots=True, eq=False)
class TaipaleCurve:
    """A PCHIP curve of the transmission relative to the primary ion."""

    mz: Floats
    relative: Floats
    """The anchor points."""
    primary_mz: float

    def transmission(self, mz: Floats) -> Floats:
        return pchip(self.mz, self.relative, mz)


def fit_taipale(
    mz: Floats, relative: Floats, shares: tuple[float, float] | None, primary_mz: float
) -> TaipaleCurve:
    """Return the curve through up to six anchor points.

    Args:
        mz: The standards' m/z, shape (standards,).
        relative: Their transmission coefficients relative to the primary ion (Eq. 11).
        shares: See `QUADRUPOLE_SHARES`. With None, the curve ends at the heaviest standard.
    """
    order = np.argsort(mz)
    mz, relative = mz[order], relative[order]
    top = np.argsort(relative)[-2:]
    peak_mz = float(mz[top].mean())
    anchors = {primary_mz: 1.0, peak_mz: float(relative[top].mean())}
    for side in (mz < peak_mz, mz > peak_mz):
        if side.any():
            anchors[float(np.median(mz[side]))] = float(np.median(relative[side]))
    if shares is None:
        anchors[float(mz[-1])] = float(relative[-1])
    else:
        next_anchor = anchors[float(mz[-1]) + _NEXT_ANCHOR_MZ_STEP] = shares[0] * float(relative[-1])
        last_anchor = shares[1] * float(np.interp(_REFERENCE_MZ, mz, relative))
        # After a steep fall the paper's last anchor would turn the curve up again.
        if mz[-1] + _NEXT_ANCHOR_MZ_STEP < _LAST_MZ:
            anchors[_LAST_MZ] = min(last_anchor, next_anchor * max(shares[1] / shares[0], 1.0))
    x = np.array(sorted(anchors))
    return TaipaleCurve(x, np.array([anchors[at] for at in x.tolist()]), primary_mz)
