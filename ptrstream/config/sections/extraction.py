"""[peaks] and [mass_axis]: which ions to integrate, and which to calibrate on."""

from typing import Annotated

from pydantic import BeforeValidator

from ptrstream.chem.formula import parse_ion
from ptrstream.config.fields import MAX_MZ, Location, Section, in_range
from ptrstream.model import InputError


class PeaksConfig(Section):
    list: Location | None = None


def _calibrant(value: object) -> float | str:
    if isinstance(value, str) and not value.strip()[:1].isdigit():
        try:
            return parse_ion(value).text
        except InputError as error:
            raise ValueError(str(error)) from None
    # No m/z is in the ten thousands, so here a comma is always the decimal mark.
    mz = in_range(value.replace(",", ".") if isinstance(value, str) else value, 1, MAX_MZ)
    if mz.is_integer():
        raise ValueError(f"{mz:g} is a nominal mass: give the exact m/z with a decimal point, or the ion")
    return mz


class MassAxisConfig(Section):
    calibrants: tuple[Annotated[float | str, BeforeValidator(_calibrant)], ...] = ()

    @property
    def calibrant_mz(self) -> tuple[float, ...]:
        """Rising, each once."""
        return tuple(sorted({parse_ion(c).mz if isinstance(c, str) else c for c in self.calibrants}))
