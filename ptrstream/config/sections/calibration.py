"""[normalisation], [background], [standard], [sensitivity], [humidity] and [[compounds]]."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ptrstream.config.fields import Mz, Section, Text, between, fold_case
from ptrstream.config.sections.quantification import number_or_channel
from ptrstream.model import MAX_PEAKS

_Flow = Annotated[float | str, number_or_channel(1e-9, 1e9, "")]
_Share = Annotated[float, between(0, 1)]
_Positive = Annotated[float, between(1e-9, 1e12)]
_Names = Annotated[tuple[Text, ...], Field(max_length=MAX_PEAKS)]
_Amounts = Annotated[dict[Text, _Positive], Field(max_length=MAX_PEAKS)]


class NormalisationConfig(Section):
    method: Annotated[Literal["reagent", "none", "internal"] | None, BeforeValidator(fold_case)] = None
    ion: Text | None = None
    cluster_transmission: Annotated[float, between(0.001, 1000)] | None = None

    @model_validator(mode="after")
    def _names_its_ion(self) -> Self:
        if (self.method == "internal") != (self.ion is not None):
            raise ValueError('method = "internal" and ion go together')
        return self


class HumidityConfig(Section):
    channel: Text | None = None


class BackgroundConfig(Section):
    exponential: _Names = ()
    humidity: _Names = ()


class StandardConfig(Section):
    ppb: _Amounts = Field(default_factory=dict)
    flow: _Flow | None = None
    dilution_flow: _Flow | None = None
    accuracy: _Share = 0.05
    largest_change: Annotated[float, between(1.01, 1000)] = 2.0

    @model_validator(mode="after")
    def _has_both_flows(self) -> Self:
        if (self.flow is None) != (self.dilution_flow is None):
            raise ValueError("flow and dilution_flow go together")
        return self


class SensitivityConfig(Section):
    method: Annotated[Literal["toolkit", "taipale", "kinetics"], BeforeValidator(fold_case)] = "toolkit"
    exclude: _Names = ()
    laboratory: _Amounts = Field(default_factory=dict)
    plateau: tuple[Mz, Mz] | None = None
    through_origin: bool = True
    high_mass_shares: tuple[_Positive, _Positive] | None = None

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.plateau and self.plateau[0] >= self.plateau[1]:
            raise ValueError("plateau must be [lowest m/z, highest m/z]")
        return self


def _curve(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) == 1 or len({humidity for humidity, _ in points}) < len(points):
        raise ValueError("needs two or more [humidity, relative sensitivity] points, each humidity once")
    return tuple(sorted(points))


class CompoundConfig(Section):
    name: Text
    ions: _Names = ()
    subtract: _Amounts = Field(default_factory=dict)
    k: Annotated[float, between(1e-4, 100, "1e-9 cm3/s")] | None = None
    polarizability_a3: Annotated[float, between(0.1, 500, "cubic angstrom")] | None = None
    dipole_d: Annotated[float, between(0, 20, "debye")] | None = None
    fraction: Annotated[float, between(1e-4, 1)] | None = None
    fragments: _Amounts = Field(default_factory=dict)
    cluster_weight: Annotated[float, between(0, 10)] | None = None
    sensitivity: _Positive | None = None
    humidity: Annotated[
        tuple[tuple[Annotated[float, between(-1e9, 1e9)], _Positive], ...], AfterValidator(_curve)
    ] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.polarizability_a3 is None) != (self.dipole_d is None):
            raise ValueError("polarizability_a3 and dipole_d go together")
        if self.fragments and (self.fraction is not None or len(self.ions) > 1):
            raise ValueError(
                "fragments gives the fraction of one ion, so it excludes fraction and a sum of ions"
            )
        return self
