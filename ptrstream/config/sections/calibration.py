"""[normalisation], [background], [standard], [sensitivity], [humidity] and [[compounds]]."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ptrstream.config.fields import Mz, Section, Text, between, fold_case, number_or_channel
from ptrstream.model import MAX_PEAKS

_Flow = Annotated[float | str, number_or_channel(1e-9, 1e9)]
_Fraction = Annotated[float, between(0, 1)]
_Positive = Annotated[float, between(1e-9, 1e12)]
_Names = Annotated[tuple[Text, ...], Field(max_length=MAX_PEAKS)]
_Amounts = Annotated[dict[Text, _Positive], Field(max_length=MAX_PEAKS)]


class NormalisationConfig(Section):
    """Says how count rates become normalised count rates (ncps). See docs/guide/calibration.md."""

    method: Annotated[Literal["reagent", "none", "internal"] | None, BeforeValidator(fold_case)] = None
    """`"reagent"` divides by the reagent signal and the pressure. `"internal"` divides by an internal
    standard. Default: `"reagent"`; `"none"` for the Vocus preset."""
    ion: Text | None = None
    """The internal standard. It must be added at the same level in every mode."""
    cluster_transmission: Annotated[float, between(0.001, 1000)] | None = None
    """The transmission of the water cluster, divided by that of H3O+. Default: from the transmission
    curve; the Taipale method finds it by iteration."""

    @model_validator(mode="after")
    def _names_its_ion(self) -> Self:
        if (self.method == "internal") != (self.ion is not None):
            raise ValueError('method = "internal" and ion go together')
        return self


class HumidityConfig(Section):
    """Says how humidity is measured, for backgrounds and sensitivities. See docs/guide/calibration.md."""

    channel: Text | None = None
    """The channel that measures humidity, in any unit. Default: the ratio of the water cluster to H3O+,
    smoothed over 10 s."""


class BackgroundConfig(Section):
    """Names the ions whose background needs special treatment. See docs/guide/calibration.md."""

    exponential: _Names = ()
    """Sticky ions. If a zero shows a decay, their background is A in a fit of `A + B exp(-t / tau)`.
    (Jensen et al. fit two exponentials.)"""
    humidity: _Names = ()
    """Compounds whose background depends on humidity. It follows a straight line through the last 24
    zeros, once three or more zeros give a slope of three times its error."""


class StandardConfig(Section):
    """Describes the gas standard of the calibrations. See docs/guide/calibration.md."""

    ppb: _Amounts = Field(default_factory=dict)
    """The mixing ratio of each compound, by name or formula. It is that at the inlet or, if the flows are
    given, that in the cylinder. Two names for one ion add up. Unit: ppb."""
    flow: _Flow | None = None
    """The flow of the standard. The level at the inlet is `ppb * flow / (flow + dilution_flow)`. Unit:
    any."""
    dilution_flow: _Flow | None = None
    """The flow of the zero air. Unit: that of `flow`."""
    accuracy: _Fraction = 0.05
    """The relative accuracy of the certificate and the flows, as one standard deviation."""
    largest_change: Annotated[float, between(1.01, 1000)] = 2.0
    """The factor by which a new sensitivity may differ from the one in use."""

    @model_validator(mode="after")
    def _has_both_flows(self) -> Self:
        if (self.flow is None) != (self.dilution_flow is None):
            raise ValueError("flow and dilution_flow go together")
        return self


class SensitivityConfig(Section):
    """Says how compounds that are not in the standard get their sensitivity. See
    docs/guide/sensitivities.md."""

    method: Annotated[Literal["toolkit", "taipale", "kinetics"], BeforeValidator(fold_case)] = "toolkit"
    """`"toolkit"` and `"taipale"` are two ways to fit a curve through the standards. `"kinetics"` fits no
    curve."""
    exclude: _Names = ()
    """Standards that keep their own sensitivity, but are used neither for the curve nor to scale the
    laboratory values."""
    laboratory: _Amounts = Field(default_factory=dict)
    """Sensitivities that were measured in the laboratory, by name. They are used once a calibration has
    measured at least one of them. Unit: ncps/ppb."""
    plateau: tuple[Mz, Mz] | None = None
    """For `"toolkit"`: the lowest and highest m/z of the standards that set the line against k. Jensen et
    al. used `[58, 150]`. Default: all standards."""
    through_origin: bool = True
    """For `"toolkit"`: `false` gives the line against k an offset, if there are four standards whose k
    span a factor of 1.5."""
    high_mass_shares: tuple[_Positive, _Positive] | None = None
    """For `"taipale"`: the factors that give the last two anchor points of the curve. Default: `[0.7,
    0.4]` with a flat transmission, else none."""

    @model_validator(mode="after")
    def _plateau_is_in_order(self) -> Self:
        if self.plateau and self.plateau[0] >= self.plateau[1]:
            raise ValueError("plateau must be [lowest m/z, highest m/z]")
        return self


def _humidity_curve(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) == 1 or len({humidity for humidity, _ in points}) < len(points):
        raise ValueError("needs two or more [humidity, relative sensitivity] points, each humidity once")
    return tuple(sorted(points))


class CompoundConfig(Section):
    """Each entry corrects one compound for fragments, interferences or humidity, or adds up several ions.
    Ions are named as in the peak list, or by formula. See docs/guide/sensitivities.md."""

    name: Text
    """The column. With the name of a listed ion, the entry changes the ppb of that ion, but not its cps.
    Any other name adds a column, and needs `ions`."""
    ions: _Names = ()
    """The ions to add up. A new column takes the m/z and the properties of the first one. Default: the ion
    of that name."""
    subtract: _Amounts = Field(default_factory=dict)
    """Interfering ions, each with the multiple of its count rate that is subtracted."""
    k: Annotated[float, between(1e-4, 100, "1e-9 cm3/s")] | None = None
    """The rate constant. Unit: 1e-9 cm³/s. Default: estimated from the next two keys, else from the peak
    list, else the built-in value."""
    polarizability_a3: Annotated[float, between(0.1, 500, "cubic angstrom")] | None = None
    """The polarizability, to estimate k. It needs `dipole_d`. Unit: Å³."""
    dipole_d: Annotated[float, between(0, 20, "debye")] | None = None
    """The dipole moment, to estimate k. Unit: debye."""
    fraction: Annotated[float, between(1e-4, 1)] | None = None
    """The share of all product ions that is on this compound's ions, in the reactor and counting all
    isotopologues. Default: 1."""
    fragments: _Amounts = Field(default_factory=dict)
    """Fragments, each with its measured signal divided by that of the compound's own ion. This gives
    `fraction`."""
    cluster_weight: Annotated[float, between(0, 10)] | None = None
    """How much the water cluster counts as a reagent ion. Default: 1; 0 for benzene and toluene."""
    sensitivity: _Positive | None = None
    """A known sensitivity. Unit: ncps/ppb."""
    humidity: Annotated[
        tuple[tuple[Annotated[float, between(-1e9, 1e9)], _Positive], ...], AfterValidator(_humidity_curve)
    ] = ()
    """How the sensitivity depends on humidity. Values: two or more `[humidity, relative sensitivity]`."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.polarizability_a3 is None) != (self.dipole_d is None):
            raise ValueError("polarizability_a3 and dipole_d go together")
        if self.fragments and (self.fraction is not None or len(self.ions) > 1):
            raise ValueError(
                "fragments gives the fraction of one ion, so it excludes fraction and a sum of ions"
            )
        return self
