"""The whole config file."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ptrstream.config.cross_checks import check_chemistries, check_compounds, check_modes
from ptrstream.config.fields import Section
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
from ptrstream.config.sections.export import ExportConfig
from ptrstream.config.sections.extraction import MassAxisConfig, PeaksConfig
from ptrstream.config.sections.finalize import FinalizeConfig
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.config.sections.instrument import InstrumentConfig
from ptrstream.config.sections.modes import ModeConfig
from ptrstream.config.sections.notify import MqttConfig, WebhookConfig
from ptrstream.config.sections.orbitrap import OrbitrapConfig
from ptrstream.config.sections.outside import OutsideConfig, check_together
from ptrstream.config.sections.plumes import PlumesConfig
from ptrstream.config.sections.quantification import ReactorConfig, ReagentConfig, TransmissionConfig
from ptrstream.config.sections.sink import SinkSection
from ptrstream.config.sections.source import SourceConfig
from ptrstream.config.sections.store import StoreConfig
from ptrstream.config.sections.tables import TablesConfig
from ptrstream.config.sections.unlisted import UnlistedConfig
from ptrstream.config.sections.web import WebConfig
from ptrstream.config.toml_file import read_toml
from ptrstream.config.unused import unused_keys
from ptrstream.model import MAX_PEAKS

_OWN_SECTIONS: dict[str, Any] = {
    "peaks": PeaksConfig,
    "mass_axis": MassAxisConfig,
    "reagent": ReagentConfig,
    "background": BackgroundConfig,
    "standard": StandardConfig,
    "sensitivity": SensitivityConfig,
    "compounds": tuple,
}
"""What holds for one reagent ion only, and is never taken over by another."""


class Config(Section):
    """All settings. ``Config()`` takes everything from the spectra themselves."""

    instrument: InstrumentConfig = Field(default_factory=InstrumentConfig)
    source: SourceConfig | None = None
    peaks: PeaksConfig = Field(default_factory=PeaksConfig)
    mass_axis: MassAxisConfig = Field(default_factory=MassAxisConfig)
    orbitrap: OrbitrapConfig = Field(default_factory=OrbitrapConfig)
    reactor: ReactorConfig = Field(default_factory=ReactorConfig)
    reagent: ReagentConfig = Field(default_factory=ReagentConfig)
    transmission: TransmissionConfig = Field(default_factory=TransmissionConfig)
    modes: tuple[ModeConfig, ...] = Field(default=(), max_length=256)
    normalisation: NormalisationConfig = Field(default_factory=NormalisationConfig)
    humidity: HumidityConfig = Field(default_factory=HumidityConfig)
    background: BackgroundConfig = Field(default_factory=BackgroundConfig)
    standard: StandardConfig = Field(default_factory=StandardConfig)
    sensitivity: SensitivityConfig = Field(default_factory=SensitivityConfig)
    compounds: tuple[CompoundConfig, ...] = Field(default=(), max_length=MAX_PEAKS)
    chemistries: tuple[ChemistryConfig, ...] = Field(default=(), max_length=16)
    plumes: PlumesConfig = Field(default_factory=PlumesConfig)
    unlisted: UnlistedConfig = Field(default_factory=UnlistedConfig)
    alarms: AlarmsConfig = Field(default_factory=AlarmsConfig)
    tables: TablesConfig = Field(default_factory=TablesConfig)
    outside: tuple[OutsideConfig, ...] = ()
    store: StoreConfig = Field(default_factory=StoreConfig)
    web: WebConfig = Field(default_factory=WebConfig)
    influxdb: tuple[InfluxDBConfig, ...] = ()
    mqtt: tuple[MqttConfig, ...] = ()
    webhook: tuple[WebhookConfig, ...] = ()
    finalize: FinalizeConfig = Field(default_factory=FinalizeConfig)
    export: ExportConfig = Field(default_factory=ExportConfig)

    @property
    def unused(self) -> tuple[str, ...]:
        """Warnings of keys that were accepted but have no effect."""
        return tuple(unused_keys(self))

    @property
    def sinks(self) -> tuple[SinkSection, ...]:
        """The sections of all sinks, of every kind."""
        lists = (value for _, value in self if isinstance(value, tuple))
        return tuple(entry for entries in lists for entry in entries if isinstance(entry, SinkSection))

    @property
    def reagent_ion(self) -> str:
        """The one that the main sections are for."""
        return _main_ion(self.reagent)

    def by_chemistry(self) -> dict[str, "Config"]:
        """The settings in force for each reagent ion that data may name; these under ``""``."""
        unlisted = {name: _OWN_SECTIONS[name]() for name in _OWN_SECTIONS if name != "peaks"}
        names = (HYDRONIUM, *USUAL_REAGENTS, OTHER, *POLARITIES)
        configs = {name: self.model_copy(update=unlisted) for name in names}
        for chemistry in self.chemistries:
            own = {name: getattr(chemistry, name) for name in _OWN_SECTIONS}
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
        check_together(topics)
        return topics

    @model_validator(mode="wrap")
    @classmethod
    def _sections(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, dict):
            return handler(data)
        # An empty [store] is validated, so that its default path lies beside the config file.
        sections = dict(data)
        sections.setdefault("store", {})
        for name in ("influxdb", "mqtt", "webhook", "outside", "modes", "compounds", "chemistries"):
            if isinstance(sections.get(name), dict):
                sections[name] = [sections[name]]
        return handler(sections)


def _main_ion(reagent: ReagentConfig) -> str:
    return reagent_ion(reagent.ions[0][0]) if reagent.ions else HYDRONIUM


def load_config(path: str | PathLike[str]) -> Config:
    """Read a TOML file. Its paths come back absolute; a fault raises a one-line `ConfigError`."""
    return read_toml(Path(path), Config)
