"""The share of a compound's product ions that is on its own ion: step A of the PTR Data Toolkit."""

from typing import NamedTuple

from ptrstream.model import Floats


class ProductIons(NamedTuple):
    """A compound's product ions, with its own ion first. The arrays have the shape (product ions,)."""

    mz: Floats
    areas: Floats
    """As measured, in any unit."""
    abundances: Floats
    """The share of each ion that is the measured isotopologue."""

    def fraction(self, transmissions: Floats) -> float:
        """Return the own ion's share (Jensen 2023, Eq. 4), corrected for transmission (Sect. 3.1.2).

        The paper's f is this times the own ion's isotopic abundance, which is applied to every ion anyway.
        """
        made = self.areas / (self.abundances * transmissions)
        return float(made[0] / made.sum())
