"""Estimate from a survey's own peaks how many of them are ions whose formula is not among the candidates.

Such an ion can lie anywhere, and so by chance at a formula too. How often that happens shows in how many
peaks lie at none. With f the share of unknown ions, the likelihood of a peak's m/z is

    (1 - f) * support + f        support = sum of the scores of its formulas / chance score

and f is the value that makes the peaks of a similar m/z likeliest. The constants are empirical.
"""

import numpy as np

from ptrstream.chem.candidates.limits import FormulaLimits
from ptrstream.chem.candidates.search import total_weight
from ptrstream.extract.tof.mass_axis.ion_library import CHANCE_BAND_MZ
from ptrstream.model import Floats

USUAL_UNKNOWN_SHARE = 0.15
"""What is expected before the peaks are seen."""

# That expectation counts as so many peaks.
_USUAL_PEAKS = 5.0
# Peaks are similar within this distance in log(m/z). Even and odd nominal masses hold different kinds of
# ions, so they count for each other with this weight.
_SIMILAR_LOG_MZ, _OTHER_PARITY_WEIGHT = 0.35, 0.3
_ROUNDS, _GRID_POINTS = 30, 40
# Organic ions lie at about this multiple of their nominal mass.
_MZ_PER_NOMINAL_MASS = 1.0005
# Where hardly any formula is possible, the chance score is that of this total weight.
_LEAST_WEIGHT = 0.05


def chance_score(mz: float, polarity: int, limits: FormulaLimits) -> float:
    """Return the score, per ppm, that the formulas of its nominal mass give a peak at a random place."""
    weight = total_weight(round(mz / _MZ_PER_NOMINAL_MASS), polarity, limits)
    return max(weight, _LEAST_WEIGHT) * mz / (1e6 * CHANCE_BAND_MZ)


def unknown_shares(at_mz: Floats, mz: Floats, support: Floats) -> Floats:
    """Return the share of unknown ions at each of `at_mz`, from the (peaks,) `mz` and `support`."""
    grid = np.linspace(np.log(at_mz[0]), np.log(at_mz[-1]), _GRID_POINTS)
    nearness = np.exp(-0.5 * ((grid[:, None] - np.log(mz)) / _SIMILAR_LOG_MZ) ** 2)
    shares = np.empty(at_mz.size)
    for parity in (0, 1):
        weight = nearness * np.where(_parity(mz) == parity, 1.0, _OTHER_PARITY_WEIGHT)
        share = np.full(_GRID_POINTS, USUAL_UNKNOWN_SHARE)
        # Expectation maximisation: the share is the mean probability that a peak is unknown.
        for _ in range(_ROUNDS):
            is_unknown = share[:, None] / (share[:, None] + np.outer(1.0 - share, support))
            unknown = (weight * is_unknown).sum(axis=1) + _USUAL_PEAKS * USUAL_UNKNOWN_SHARE
            share = unknown / (weight.sum(axis=1) + _USUAL_PEAKS)
        here = _parity(at_mz) == parity
        shares[here] = np.interp(np.log(at_mz[here]), grid, share)
    return shares


def _parity(mz: Floats) -> Floats:
    return np.rint(mz / _MZ_PER_NOMINAL_MASS) % 2
