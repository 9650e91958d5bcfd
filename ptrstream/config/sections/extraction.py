"""[peaks], [mass_axis] and [orbitrap]: how spectra become the count rates of ions."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ptrstream.chem.formula import parse_ion
from ptrstream.config.fields import Location, Section, between, fold_case, in_range
from ptrstream.model import MAX_MZ, InputError


class PeaksConfig(Section):
    """Says which ions to measure. See docs/guide/peak-lists.md."""

    list: Location | None = None
    """The file with the peak list. Default: the data file's table if it names ions, else the built-in
    list."""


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
    """Says which ions calibrate the mass axis. See docs/methods/mass-axis.md."""

    calibrants: tuple[Annotated[float | str, BeforeValidator(_calibrant)], ...] = ()
    """The calibrants, as in `["H3[18O]+", "C3H7O+", 203.943]`. Whole numbers are refused. Values: list of
    ions or exact m/z. Default: chosen from the spectra."""

    @property
    def calibrant_mz(self) -> tuple[float, ...]:
        """The m/z of the calibrants in rising order, each once."""
        return tuple(sorted({parse_ion(c).mz if isinstance(c, str) else c for c in self.calibrants}))


class OrbitrapConfig(Section):
    """Says how Orbitrap scans are averaged, cleaned of noise, calibrated and matched with the peak list.
    See docs/guide/orbitrap.md."""

    average_scans: Annotated[int, between(1, 1e6)] | None = None
    """The number of scans of one polarity in a result. Without this key or `average_s`, every scan gives a
    result."""
    average_s: Annotated[float, between(0.01, 86_400, "s")] | None = None
    """The time that one result covers, in place of `average_scans`. The intervals follow the clock: with
    1800, one starts on each half hour, in UTC."""
    polarity: Annotated[Literal["positive", "negative"] | None, BeforeValidator(fold_case)] = None
    """Use only the scans of this polarity. Default: both."""
    noise: Annotated[Literal["remove", "subtract", "keep"], BeforeValidator(fold_case)] = "remove"
    """`"remove"` drops the peaks below the discriminator level. `"subtract"` also subtracts the noise
    level from the other peaks; use it for long averages. `"keep"` drops no peak; use it for weak ions in
    short averages."""
    noise_percentile: Annotated[float, between(5, 100, "percent")] = 70.0
    """The share of the peaks in the noise band that count as noise, beginning with the lowest. Unit: %."""
    tolerance_ppm: Annotated[float, between(0.1, 50, "ppm")] = 2.0
    """How far a calibrated peak may be from a listed ion."""
    lock_search_ppm: Annotated[float, between(0.5, 100, "ppm")] = 10.0
    """How far from its true m/z a lock mass is searched for."""
    calibration_degree: Annotated[int, between(0, 4)] = 2
    """The highest degree of the calibration polynomial."""
    resolution_at_200: Annotated[float, between(1000, 2e6)] | None = None
    """The resolution at m/z 200. Default: measured; for centroids the file's value, else 140,000 with the
    flag `shape_assumed`."""

    @model_validator(mode="after")
    def _averages_one_way(self) -> Self:
        if self.average_scans is not None and self.average_s is not None:
            raise ValueError("give average_scans or average_s, not both")
        return self
