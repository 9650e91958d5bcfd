"""[[chemistries]]: the settings that hold while the instrument runs on another reagent ion."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from ptrstream.config.affects import NotRecorded
from ptrstream.config.fields import Section, Text, between
from ptrstream.config.sections.calibration import (
    BackgroundConfig,
    CompoundConfig,
    NormalisationConfig,
    SensitivityConfig,
    StandardConfig,
)
from ptrstream.config.sections.extraction import MassAxisConfig, PeaksConfig
from ptrstream.config.sections.modes import ConditionConfig, ModeConfig
from ptrstream.config.sections.quantification import ReactorConfig, ReagentConfig, TransmissionConfig
from ptrstream.model import MAX_PEAKS

HYDRONIUM, OTHER = "H3O+", "other"
POLARITIES = {"positive": 1, "negative": -1}
"""Names for the scans of one polarity, which run beside those of the other and not in their place."""
SETTLE_S = 10.0
USUAL_REAGENTS = {"NO+": (30.9945, 274.0), "O2+": (33.9935, 243.0), "NH4+": (19.0309, 274.0)}
"""The 15N or 18O isotopologue, and the factor that its natural abundance gives."""

_NOMINAL = {
    HYDRONIUM: (19, 20, 21, 37, 38, 39, 55, 57),
    "NO+": (30, 31),
    "O2+": (32, 33, 34),
    "NH4+": (18, 35, 36),
}
# Isotopologues that share a nominal mass with another reagent ion.
_EXACT = {"NH4+": 19.0309, "NO+": 32.0017}

_Level = Annotated[float, between(-1e30, 1e30)]


def reagent_ion(mz: float) -> str:
    """The reagent ion that is measured at `mz`, itself or as an isotopologue or cluster."""
    for ion, exact in _EXACT.items():
        if mz != round(mz) and abs(mz - exact) < 0.004:
            return ion
    return next((ion for ion, masses in _NOMINAL.items() if round(mz) in masses), OTHER)


class ChemistryConfig(Section):
    name: Text
    channel: Text | None = None
    equals: _Level | None = None
    above: _Level | None = None
    below: _Level | None = None
    settle_s: Annotated[float, between(0, 86_400, "seconds")] = SETTLE_S

    peaks: Annotated[PeaksConfig, NotRecorded] = Field(default_factory=PeaksConfig)
    mass_axis: MassAxisConfig = Field(default_factory=MassAxisConfig)
    reagent: ReagentConfig = Field(default_factory=ReagentConfig)
    background: BackgroundConfig = Field(default_factory=BackgroundConfig)
    standard: StandardConfig = Field(default_factory=StandardConfig)
    sensitivity: SensitivityConfig = Field(default_factory=SensitivityConfig)
    compounds: tuple[CompoundConfig, ...] = Field(default=(), max_length=MAX_PEAKS)
    reactor: ReactorConfig = Field(default_factory=ReactorConfig)
    normalisation: NormalisationConfig | None = None
    transmission: TransmissionConfig | None = None
    modes: tuple[ModeConfig, ...] | None = Field(default=None, max_length=256)

    @property
    def ion(self) -> str:
        return reagent_ion(self.reagent.ions[0][0]) if self.reagent.ions else self.name

    @field_validator("name")
    @classmethod
    def _is_a_label(cls, name: str) -> str:
        if "@" in name or len(name) > 40:
            raise ValueError("must be at most 40 characters, without @")
        if name.lower() in POLARITIES:
            return name.lower()
        return name.upper() if name.upper() in _NOMINAL else name

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.channel is None) != ((self.equals, self.above, self.below) == (None, None, None)):
            raise ValueError("a channel goes with one of equals, above and below")
        if self.name in POLARITIES and self.channel:
            raise ValueError("the scans tell their polarity, so it takes no channel")
        if self.equals is not None and (self.above, self.below) != (None, None):
            raise ValueError("equals goes without above or below")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("nothing is above `above` and below `below`")
        if self.ion not in _NOMINAL and not self.reagent.ions:
            raise ValueError(f"give reagent.ions, or one of the names {', '.join(_NOMINAL)}")
        if self.name in _NOMINAL and self.name != self.ion:
            raise ValueError(
                f"reagent.ions begins at m/z {self.reagent.ions[0][0]:g}, which is not {self.name}"
            )
        if self.peaks.list is None:
            raise ValueError("needs a peaks.list of its own: product ions and k differ between reagent ions")
        return self

    @property
    def condition(self) -> ConditionConfig:
        return ConditionConfig(channel=self.channel, equals=self.equals, above=self.above, below=self.below)
