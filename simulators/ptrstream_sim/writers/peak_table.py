"""Peaks as the rows of a vendor's table, which has a label but no column for a formula."""

import re

import numpy as np

from ptrstream.chem.formula import ion_from_label
from ptrstream.model import Floats, Peak

_ADDED_TO_A_REPEAT = re.compile(r"_\d+(\.\d{3})?(_\d+)?$")


def label(peak: Peak) -> str:
    """Return the peak's name. Its formula is added if the name does not give it, as ppb depends on it."""
    if peak.ion is None:
        return peak.name
    for text in (peak.name, _ADDED_TO_A_REPEAT.sub("", peak.name)):
        if ion_from_label(text, peak.mz) == peak.ion:
            return text
    return f"{peak.name} {peak.ion}"


def columns(peaks: tuple[Peak, ...]) -> Floats:
    """Return the centre, low, high, multiplier and k of all peaks. A missing value is 0."""
    rows = [[peak.mz, peak.low or 0.0, peak.high or 0.0, peak.multiplier, peak.k or 0.0] for peak in peaks]
    return np.array(rows).reshape(-1, 5).T
