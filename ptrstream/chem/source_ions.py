"""The ions of a hydronium source, each at the isotopologue that stays within a detector's range."""

from typing import NamedTuple

from ptrstream.chem.formula import parse_ion


class SourceIon(NamedTuple):
    """An ion of the source. `key` starts the names of its entries in `Result.instrument`."""

    key: str
    mz: float
    factor: float
    """The factor from the measured isotopologue to the main one (Taipale 2008, Sect. 2.4.1)."""


HYDRONIUM = SourceIon("h3o", parse_ion("H3[18O]+").mz, 487.0)
CLUSTER = SourceIon("cluster", parse_ion("H5O[18O]+").mz, 243.0)
SOURCE_IONS = (
    HYDRONIUM,
    CLUSTER,
    SourceIon("o2", parse_ion("O[18O]+").mz, 243.0),
    SourceIon("no", parse_ion("NO+").mz, 1.0),
)
