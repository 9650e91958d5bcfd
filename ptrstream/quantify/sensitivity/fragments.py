"""The share of a compound's product ions that is on its own ion: step A of the PTR Data Toolkit."""

from __future__ import annotations

from typing import NamedTuple

from ptrstream.model import Floats


class Products(NamedTuple):
    """A compound's product ions, its own first."""

    mz: Floats
    areas: Floats
    """As measured, in any unit."""
    abundances: Floats
    """The share of each ion that is the measured isotopologue."""

    def fraction(self, passed: Floats) -> float:
        """Jensen 2023, Eq. 4, on areas corrected for the transmissions `passed` (Sect. 3.1.2).

        The paper's f is this times the own ion's abundance, which is applied to every ion anyway.
        """
        made = self.areas / (self.abundances * passed)
        return float(made[0] / made.sum())
