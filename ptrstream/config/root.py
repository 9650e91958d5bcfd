"""The whole config file: its sections, and what each of them affects."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, get_origin

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ptrstream.config.affects import Affects, NotRecorded, declared_effects, sections_affecting
from ptrstream.config.cross_checks import check_chemistries, check_compounds, check_modes
from ptrstream.config.fields import Section
from ptrstream.config.sections import sink
from ptrstream.config.sections.alarms import AlarmsConfig
from ptrstream.config.sections.calibration import (
    BackgroundConfig,
    CompoundConfig,
    HumidityConfig,
    NormalisationConfig,
    SensitivityConfig,
    StandardConfig,
)
from ptrstream.config.sections.chemistries import (
    HYDRONIUM,
    OTHER,
    POLARITIES,
    USUAL_REAGENTS,
    ChemistryConfig,
    reagent_ion,
)
from ptrstream.config.sections.detection import PlumesConfig, UnlistedConfig
from ptrstream.config.sections.export import ExportConfig
from ptrstream.config.sections.extraction import MassAxisConfig, OrbitrapConfig, PeaksConfig
from ptrstream.config.sections.finalize import FinalizeConfig
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.config.sections.instrument import InstrumentConfig, TablesConfig
from ptrstream.config.sections.modes import ModeConfig
from ptrstream.config.sections.notify import MqttConfig, WebhookConfig
from ptrstream.config.sections.outside import OutsideConfig, check_outside_channels
from ptrstream.config.sections.reactor import ReactorConfig, ReagentConfig, TransmissionConfig
from ptrstream.config.sections.source import SourceConfig
from ptrstream.config.sections.store import StoreConfig
from ptrstream.config.sections.web import WebConfig
from ptrstream.config.toml_file import read_toml
from ptrstream.config.unused import (
    unused_in_alarms,
    unused_in_instrument,
    unused_in_plumes,
    unused_in_sensitivity,
    unused_in_standard,
)
from ptrstream.model import MAX_PEAKS

# The usual combinations: a section that both stages may read, and one that only the quantify stage reads.
_EXTRACT = Affects.ENGINE | Affects.METHOD | Affects.EXTRACTION
_QUANTIFY = Affects.ENGINE | Affects.METHOD
_PER_REAGENT = Affects.MAIN_REAGENT_ONLY


class Config(Section):
    """All settings. ``Config()`` takes everything from the spectra themselves."""

    # Each section must declare what it affects: see `Affects`.
    instrument: Annotated[InstrumentConfig, _EXTRACT | Affects.SURVEY | Affects.SINKS] = Field(
        default_factory=InstrumentConfig
    )
    source: Annotated[SourceConfig | None, Affects.SOURCE] = None
    """Says where live spectra come from. Only `ptrstream run` needs it. The key `kind` chooses one of the
    sources below."""
    peaks: Annotated[PeaksConfig, Affects.ENGINE | Affects.EXTRACTION | _PER_REAGENT, NotRecorded] = Field(
        default_factory=PeaksConfig
    )
    mass_axis: Annotated[MassAxisConfig, _EXTRACT | Affects.SURVEY | _PER_REAGENT] = Field(
        default_factory=MassAxisConfig
    )
    orbitrap: Annotated[OrbitrapConfig, _EXTRACT | Affects.SURVEY] = Field(default_factory=OrbitrapConfig)
    reactor: Annotated[ReactorConfig, _EXTRACT] = Field(default_factory=ReactorConfig)
    reagent: Annotated[ReagentConfig, _EXTRACT | _PER_REAGENT] = Field(default_factory=ReagentConfig)
    transmission: Annotated[TransmissionConfig, _EXTRACT] = Field(default_factory=TransmissionConfig)
    modes: Annotated[tuple[ModeConfig, ...], _QUANTIFY] = Field(default=(), max_length=256)
    normalisation: Annotated[NormalisationConfig, _EXTRACT] = Field(default_factory=NormalisationConfig)
    humidity: Annotated[HumidityConfig, _EXTRACT] = Field(default_factory=HumidityConfig)
    background: Annotated[BackgroundConfig, _QUANTIFY | _PER_REAGENT] = Field(
        default_factory=BackgroundConfig
    )
    standard: Annotated[StandardConfig, _QUANTIFY | _PER_REAGENT] = Field(default_factory=StandardConfig)
    sensitivity: Annotated[SensitivityConfig, _QUANTIFY | _PER_REAGENT] = Field(
        default_factory=SensitivityConfig
    )
    compounds: Annotated[tuple[CompoundConfig, ...], _EXTRACT | _PER_REAGENT] = Field(
        default=(), max_length=MAX_PEAKS
    )
    chemistries: Annotated[tuple[ChemistryConfig, ...], Affects.ENGINE | Affects.EXTRACTION] = Field(
        default=(), max_length=16
    )
    plumes: Annotated[PlumesConfig, Affects.ENGINE] = Field(default_factory=PlumesConfig)
    unlisted: Annotated[UnlistedConfig, Affects.ENGINE | Affects.EXTRACTION] = Field(
        default_factory=UnlistedConfig
    )
    alarms: Annotated[AlarmsConfig, Affects.ALARMS] = Field(default_factory=AlarmsConfig)
    tables: Annotated[TablesConfig, Affects.COMMANDS] = Field(default_factory=TablesConfig)
    outside: Annotated[tuple[OutsideConfig, ...], Affects.OUTSIDE] = ()
    store: Annotated[StoreConfig, Affects.STORE] = Field(default_factory=StoreConfig)
    web: Annotated[WebConfig, Affects.WEB] = Field(default_factory=WebConfig)
    influxdb: Annotated[tuple[InfluxDBConfig, ...], Affects.SINKS] = ()
    mqtt: Annotated[tuple[MqttConfig, ...], Affects.SINKS] = ()
    webhook: Annotated[tuple[WebhookConfig, ...], Affects.SINKS] = ()
    finalize: Annotated[FinalizeConfig, Affects.COMMANDS] = Field(default_factory=FinalizeConfig)
    export: Annotated[ExportConfig, Affects.COMMANDS] = Field(default_factory=ExportConfig)

    @property
    def unused(self) -> tuple[str, ...]:
        """Warnings about keys that were accepted but have no effect."""
        warnings = [
            *unused_in_plumes(self.plumes),
            *unused_in_instrument(self.instrument),
            *unused_in_sensitivity(self.sensitivity, "sensitivity"),
        ]
        for number, chemistry in enumerate(self.chemistries, 1):
            warnings += unused_in_sensitivity(chemistry.sensitivity, f"chemistries[{number}].sensitivity")
        return (*warnings, *unused_in_standard(self.standard, self.finalize), *unused_in_alarms(self.alarms))

    @property
    def sinks(self) -> tuple[sink.SinkSection, ...]:
        """The sections of all sinks, of every kind."""
        lists = (value for _, value in self if isinstance(value, tuple))
        return tuple(entry for entries in lists for entry in entries if isinstance(entry, sink.SinkSection))

    @property
    def reagent_ion(self) -> str:
        """The reagent ion that the main sections are for."""
        return _main_ion(self.reagent)

    def by_chemistry(self) -> dict[str, Config]:
        """Return the settings for each reagent ion that data may name. The main ones are under ``""``."""
        per_reagent = sections_affecting(self, Affects.MAIN_REAGENT_ONLY)
        # A reagent ion that is not in [[chemistries]] keeps only the main peak list.
        defaults = {
            name: type(self).model_fields[name].get_default(call_default_factory=True)
            for name in per_reagent
            if name != "peaks"
        }
        names = (HYDRONIUM, *USUAL_REAGENTS, OTHER, *POLARITIES)
        configs = {name: self.model_copy(update=defaults) for name in names}
        for chemistry in self.chemistries:
            own = {name: getattr(chemistry, name) for name in per_reagent}
            own["reactor"] = self.reactor.model_copy(update=chemistry.reactor.model_dump(exclude_unset=True))
            own["normalisation"] = chemistry.normalisation or self.normalisation.model_copy(
                update={"cluster_transmission": None}
            )
            own["transmission"] = chemistry.transmission or self.transmission
            own["modes"] = self.modes if chemistry.modes is None else chemistry.modes
            configs[chemistry.name] = self.model_copy(update=own)
        return {"": self, **configs}

    @field_validator("modes")
    @classmethod
    def _modes_can_apply(cls, modes: tuple[ModeConfig, ...]) -> tuple[ModeConfig, ...]:
        check_modes(modes)
        return modes

    @field_validator("compounds")
    @classmethod
    def _distinct_compounds(cls, compounds: tuple[CompoundConfig, ...]) -> tuple[CompoundConfig, ...]:
        check_compounds(compounds)
        return compounds

    @field_validator("chemistries")
    @classmethod
    def _chemistries_can_apply(
        cls, given: tuple[ChemistryConfig, ...], info: ValidationInfo
    ) -> tuple[ChemistryConfig, ...]:
        check_chemistries(given, _main_ion(info.data.get("reagent") or ReagentConfig()))
        return given

    @field_validator("outside")
    @classmethod
    def _distinct_channels(cls, topics: tuple[OutsideConfig, ...]) -> tuple[OutsideConfig, ...]:
        check_outside_channels(topics)
        return topics

    @model_validator(mode="wrap")
    @classmethod
    def _sections(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, dict):
            return handler(data)
        # An empty [store] is validated, so that its default path lies beside the config file.
        sections = dict(data)
        sections.setdefault("store", {})
        for name, field in cls.model_fields.items():
            # [name] with single brackets counts as one entry of [[name]].
            if get_origin(field.annotation) is tuple and isinstance(sections.get(name), dict):
                sections[name] = [sections[name]]
        return handler(sections)


# A section that declares nothing stops every import, so it cannot be forgotten.
declared_effects(Config)


def _main_ion(reagent: ReagentConfig) -> str:
    return reagent_ion(reagent.ions[0][0]) if reagent.ions else HYDRONIUM


def load_config(path: str | PathLike[str]) -> Config:
    """Read a TOML file. Its paths come back absolute; a fault raises a one-line `ConfigError`."""
    return read_toml(Path(path), Config)
