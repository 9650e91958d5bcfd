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
from ptrstream.config.sections.reactor import ReactorConfig, ReagentConfig, TransmissionConfig
from ptrstream.model import MAX_PEAKS

HYDRONIUM, OTHER = "H3O+", "other"
POLARITIES = {"positive": 1, "negative": -1}
"""The names for the scans of one polarity. These run beside the scans of the other, not in their place."""
SETTLE_S = 10.0
USUAL_REAGENTS = {"NO+": (30.9945, 274.0), "O2+": (33.9935, 243.0), "NH4+": (19.0309, 274.0)}
"""For each reagent ion, the m/z of its 15N or 18O isotopologue, and the factor from natural abundance."""

# Where each reagent ion is seen: itself, its isotopologues and its clusters.
_NOMINAL_MZ = {
    HYDRONIUM: (19, 20, 21, 37, 38, 39, 55, 57),
    "NO+": (30, 31),
    "O2+": (32, 33, 34),
    "NH4+": (18, 35, 36),
}
# Isotopologues that share a nominal mass with another reagent ion.
_EXACT_MZ = {"NH4+": 19.0309, "NO+": 32.0017}
# Less than half of the distance from either of them to that other ion.
_EXACT_MZ_TOLERANCE = 0.004

_Threshold = Annotated[float, between(-1e30, 1e30)]


def reagent_ion(mz: float) -> str:
    """Return the reagent ion that is measured at `mz`: itself, or as an isotopologue or a cluster."""
    for ion, exact in _EXACT_MZ.items():
        if mz != round(mz) and abs(mz - exact) < _EXACT_MZ_TOLERANCE:
            return ion
    return next((ion for ion, masses in _NOMINAL_MZ.items() if round(mz) in masses), OTHER)


class ChemistryConfig(Section):
    """Each entry holds the settings for one further reagent ion, such as NO+. The first entry whose
    condition holds is used. See docs/guide/reagent-ions.md."""

    name: Text
    """`"NO+"`, `"O2+"`, `"NH4+"` or `"H3O+"`. Any other name needs `reagent.ions`. `"positive"` and
    `"negative"` stand for the Orbitrap scans of that polarity."""
    channel: Text | None = None
    """The channel that shows when this reagent ion is in use. Default: the file's primary-ion setting
    decides."""
    equals: _Threshold | None = None
    """The entry holds while the channel has this value."""
    above: _Threshold | None = None
    """The entry holds while the channel is above this value."""
    below: _Threshold | None = None
    """The entry holds while the channel is below this value."""
    settle_s: Annotated[float, between(0, 86_400, "seconds")] = SETTLE_S
    """Spectra carry the flag `settling` for this long after a switch to this reagent ion, or from it to
    the main one."""

    peaks: Annotated[PeaksConfig, NotRecorded] = Field(default_factory=PeaksConfig)
    """Its own peak list. Give `k` there, or calibrate: the built-in rate constants are for H3O+. Default:
    required."""
    mass_axis: MassAxisConfig = Field(default_factory=MassAxisConfig)
    """Its own calibrants. Nothing is taken from the main section."""
    reagent: ReagentConfig = Field(default_factory=ReagentConfig)
    """Its own reagent ions. Default: the file's setting, else the 15N or 18O isotopologue."""
    background: BackgroundConfig = Field(default_factory=BackgroundConfig)
    """Its own background settings. Nothing is taken from the main section."""
    standard: StandardConfig = Field(default_factory=StandardConfig)
    """Its own standard. Nothing is taken from the main section."""
    sensitivity: SensitivityConfig = Field(default_factory=SensitivityConfig)
    """Its own sensitivity settings. Nothing is taken from the main section."""
    compounds: tuple[CompoundConfig, ...] = Field(default=(), max_length=MAX_PEAKS)
    """Its own compounds. Nothing is taken from the main section."""
    reactor: ReactorConfig = Field(default_factory=ReactorConfig)
    """Each key that is given here replaces that key of the main section. Default: the main section."""
    normalisation: NormalisationConfig | None = None
    """Replaces the whole main section. Default: the main section, without `cluster_transmission`."""
    transmission: TransmissionConfig | None = None
    """Replaces the whole main section. Default: the main section."""
    modes: tuple[ModeConfig, ...] | None = Field(default=None, max_length=256)
    """Replaces all main modes. A mode that tests an ion needs that ion in this entry's peak list. Default:
    the main modes."""

    @property
    def ion(self) -> str:
        """The reagent ion that this entry is for."""
        return reagent_ion(self.reagent.ions[0][0]) if self.reagent.ions else self.name

    @field_validator("name")
    @classmethod
    def _is_a_label(cls, name: str) -> str:
        if "@" in name or len(name) > 40:
            raise ValueError("must be at most 40 characters, without @")
        if name.lower() in POLARITIES:
            return name.lower()
        return name.upper() if name.upper() in _NOMINAL_MZ else name

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.channel is None) != ((self.equals, self.above, self.below) == (None, None, None)):
            raise ValueError("a channel goes with one of equals, above and below")
        if self.name in POLARITIES and self.channel:
            raise ValueError("the scans tell their polarity, so it takes no channel")
        if self.equals is not None and (self.above, self.below) != (None, None):
            raise ValueError("equals goes without above or below")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("nothing is above `above` and below `below`")
        if self.ion not in _NOMINAL_MZ and not self.reagent.ions:
            raise ValueError(f"give reagent.ions, or one of the names {', '.join(_NOMINAL_MZ)}")
        if self.name in _NOMINAL_MZ and self.name != self.ion:
            raise ValueError(
                f"reagent.ions begins at m/z {self.reagent.ions[0][0]:g}, which is not {self.name}"
            )
        if self.peaks.list is None:
            raise ValueError("needs a peaks.list of its own: product ions and k differ between reagent ions")
        return self

    @property
    def condition(self) -> ConditionConfig:
        """The test of the channel."""
        return ConditionConfig(channel=self.channel, equals=self.equals, above=self.above, below=self.below)
