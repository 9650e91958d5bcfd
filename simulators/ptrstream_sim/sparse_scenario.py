"""What the synthetic Orbitrap is and what it measures: a scenario with ``analyser = "orbitrap"``."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, BeforeValidator, Field, field_validator, model_validator

from ptrstream.chem.formula import parse_ion
from ptrstream.config.fields import fold_case
from ptrstream.config.toml_file import read_toml
from ptrstream.model import MAX_PEAKS
from ptrstream_sim.scenario import Mz, Name, Named, Plume, Ppb, Share, Table, Valve, fitting_start

SPARSE_EXAMPLE = Path(__file__).with_name("orbitrap.toml")

Intensity = Annotated[float, Field(ge=0, le=1e15)]
Ppm = Annotated[float, Field(ge=-1000, le=1000)]


class SparseIon(Named):
    """An ion of the sample. Its height is `intensity`, or ``ppb * sensitivity * reagent / 1e6``."""

    intensity: Intensity | None = None
    ppb: Ppb | None = None
    sensitivity: Intensity | None = None
    background_ppb: Ppb = 0.0
    calibration_ppb: Ppb = 0.0
    isotopologues: bool = True
    polarity: Literal[1, -1] | None = None
    """The polarity of an ion that is given by m/z. Without it, the ion is in every scan."""

    @model_validator(mode="after")
    def _has_one_height(self) -> Self:
        if (self.ppb is None) == (self.intensity is None):
            raise ValueError("give either ppb or intensity")
        if (self.ppb is None) != (self.sensitivity is None):
            raise ValueError("ppb and sensitivity go together")
        if self.ppb is None and (self.background_ppb or self.calibration_ppb):
            raise ValueError("background_ppb and calibration_ppb need an ion given in ppb")
        return self

    @property
    def sign(self) -> int | None:
        return self.polarity if self.ion is None else 1 if parse_ion(self.ion).charge > 0 else -1


class Noise(Table):
    """The noise peaks of a scan, and the scatter of its signals."""

    peaks: float = Field(default=200.0, ge=0, le=20_000)
    """The mean number of noise peaks in a scan. They lie anywhere on the axis."""
    intensity: Intensity = 100.0
    spread: float = Field(default=0.2, ge=0, le=2)
    """The standard deviation of the logarithm of their heights."""
    relative: Share = 0.01
    """The scatter of every signal, relative to its height."""
    absolute: Intensity = 0.0
    threshold: Intensity = 0.0
    """Lower peaks are not stored."""


class Drift(Table):
    """The mass error in ppm: measured minus true m/z. It is the sum of these terms."""

    ppm: Ppm = 0.0
    ppm_per_100_mz: Ppm = 0.0
    """The slope about m/z 200."""
    ppm_per_hour: Ppm = 0.0
    jitter_ppm: float = Field(default=0.0, ge=0, le=100)
    """The scatter of each peak in each scan."""


class SparseScenario(Table):
    """All the settings of a simulated Orbitrap measurement."""

    analyser: Literal["orbitrap"] = "orbitrap"
    name: Name = "simulated"
    seed: int = Field(default=0, ge=0)
    spectra: int = Field(default=60, ge=1)
    duration_s: float = Field(default=1.0, ge=0.001, le=600)
    start: AwareDatetime = datetime(2024, 6, 1, 12, tzinfo=UTC)
    mz_range: tuple[Mz, Mz] = (50.0, 750.0)
    resolution_at_200: float = Field(default=140_000.0, ge=1000, le=2e6)
    polarity: Literal["negative", "positive", "alternating"] = "negative"
    centroided: bool = False
    reagent: str | None = None
    """The name of the ion that those given in ppb are in proportion to."""
    source_change_per_min: float = Field(default=0.0, ge=-1, le=1)
    noise: Noise = Noise()
    drift: Drift = Drift()
    ions: tuple[SparseIon, ...] = Field(default=(), max_length=MAX_PEAKS)
    plumes: tuple[Plume, ...] = ()
    valves: tuple[Valve, ...] = ()

    @field_validator("start")
    @classmethod
    def _fits_a_time_stamp(cls, start: datetime) -> datetime:
        return fitting_start(start)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.mz_range[0] >= self.mz_range[1]:
            raise ValueError("mz_range must rise")
        ions: dict[str, SparseIon] = {}
        for ion in self.ions:
            if ions.setdefault(ion.name, ion) is not ion:
                raise ValueError(f"two ions are named {ion.name!r}")
        for name in (name for plume in self.plumes for name in plume.add):
            if name not in ions:
                raise ValueError(f"a plume adds to {name!r}, which is not among the ions")
        if self.reagent is None and any(ion.ppb is not None for ion in self.ions):
            raise ValueError("an ion given in ppb needs reagent, the name of the reagent ion")
        if self.reagent is not None and (self.reagent not in ions or ions[self.reagent].intensity is None):
            raise ValueError(f"the reagent {self.reagent!r} is not among the ions given by intensity")
        return self


class _Kind(BaseModel):
    analyser: Annotated[Literal["orbitrap"] | None, BeforeValidator(fold_case)] = None


def load_sparse(path: Path) -> SparseScenario | None:
    """Read an Orbitrap scenario, or return None for a TOF's. Raise `ConfigError` if it is not valid."""
    return read_toml(path, SparseScenario) if read_toml(path, _Kind).analyser else None
