"""What the synthetic instrument is and what it measures, as read from a TOML file."""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator, model_validator

from ptrstream.chem.formula import parse_ion
from ptrstream.config.fields import fold_case, to_number
from ptrstream.config.toml_file import read_toml
from ptrstream.model import MAX_PEAKS, MAX_SAMPLES, ConfigError, InputError

EXAMPLE = Path(__file__).with_name("demo.toml")
MAX_TDC_IONS = 1e9
BUILT_IN = ("demo", "benchmark")
REAGENT_NAMES = ("H3O+", "H5O2+", "O2+", "NO+", "H3[18O]+", "H5O[18O]+")

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Ppb = Annotated[float, Field(ge=0, le=1e9)]
Cps = Annotated[float, Field(ge=0, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Ppm = Annotated[float, Field(ge=-1e5, le=1e5)]
Offset = Annotated[float, Field(ge=-1e8, le=1e8)]
Mz = Annotated[float, Field(ge=1, le=1e5)]
Curve = tuple[tuple[Mz, Annotated[float, Field(ge=1e-6, le=1e6)]], ...]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]+$")]


def _rising(points: Curve) -> Curve:
    if len(points) == 1 or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise ValueError("needs two or more [mz, factor] points by rising m/z")
    return points


def _in_hill_order(text: str) -> str:
    try:
        return parse_ion(text).text
    except InputError as error:
        raise ValueError(str(error)) from None


def with_one_13c(ion: str) -> str | None:
    """Return the formula of an ion's isotopologue with one 13C, or None if it has no carbon to replace."""
    formula = parse_ion(ion)
    if not any(atom[:2] == ("C", 0) for atom in formula.atoms):
        return None
    atoms = "".join(
        (f"[{number}{symbol}]" if number else symbol) + str(left)
        for symbol, number, count in formula.atoms
        if (left := count - ((symbol, number) == ("C", 0)))
    )
    return parse_ion("[13C]" + atoms + formula.text[-abs(formula.charge) :]).text


def fitting_start(start: datetime) -> datetime:
    if not 1980 <= start.year <= 2099:
        raise ValueError("must lie between 1980 and 2099")
    return start


def _typed(value: object, annotation: object) -> object:
    """Correct the letter case or the decimal comma of a text. pydantic reports any other mistake."""
    if not isinstance(value, str):
        return value
    if get_origin(annotation) is Literal:
        return fold_case(value)
    if _takes_a_float(annotation):
        with suppress(ValueError):
            return to_number(value)
    return value


def _takes_a_float(annotation: object) -> bool:
    return annotation is float or any(map(_takes_a_float, get_args(annotation)))


class Table(BaseModel):
    """The base class of all tables in a scenario file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _as_typed(cls, row: Any) -> Any:
        """Accept a choice in any letter case, and a number with a decimal comma, as a config does."""
        if not isinstance(row, dict):
            return row
        return {
            key: _typed(value, field.annotation) if (field := cls.model_fields.get(key)) else value
            for key, value in row.items()
        }

    def _changed(self, *keys: str) -> bool:
        return any(getattr(self, key) != type(self).model_fields[key].default for key in keys)


class Detector(Table):
    """The detector and its digitiser: a TDC or an ADC."""

    kind: Literal["adc", "tdc"] = "adc"
    samples: int = Field(default=120_000, ge=100, le=MAX_SAMPLES)
    sample_interval_ns: float = Field(default=0.25, ge=0.001, le=1000)
    period_us: float = Field(default=40.0, ge=1, le=10_000)
    dead_time_ns: float = Field(default=15.0, ge=0, le=1e4)
    extending_dead_time_ns: float = Field(default=1.3, ge=0, le=1e4)
    pulse_spread: float = Field(default=0.0, ge=0, le=2)
    ions_per_unit: float = Field(default=1.0, ge=1e-9, le=1e9)
    noise: bool = True
    nonlinear_gain: float = Field(default=1.0, ge=0.2, le=5)
    nonlinear_cps: Positive = 1e5
    clip_cps: Positive | None = None
    echo: Share = 0.0
    echo_delay_ns: float = Field(default=20.0, gt=0, le=1e6)
    undershoot: Share = 0.0
    undershoot_ns: float = Field(default=20.0, ge=0.001, le=1e6)
    wild_samples: float = Field(default=0.0, ge=0, le=1e4)
    wild_ions: float = Field(default=1e4, gt=0, le=1e12)
    wild_negative: Share = 1.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.kind == "tdc" and self._changed("nonlinear_gain", "clip_cps", "undershoot"):
            raise ValueError(
                'a TDC measures no pulse heights: nonlinear_gain, clip_cps and undershoot need kind = "adc"'
            )
        if self.kind == "tdc" and (not self.noise or self.pulse_spread):
            raise ValueError('a TDC counts single ions: noise = false and pulse_spread need kind = "adc"')
        if self.kind == "adc" and self._changed("dead_time_ns", "extending_dead_time_ns"):
            raise ValueError(
                'an ADC has no dead time: dead_time_ns and extending_dead_time_ns need kind = "tdc"'
            )
        if self.samples * self.sample_interval_ns > self.period_us * 1000.001:
            raise ValueError("samples x sample_interval_ns is longer than period_us")
        return self


class Shape(Table):
    """The shape and the width of the peaks."""

    kind: Literal["gaussian", "two_sided", "tailed"] = "tailed"
    skew: float = Field(default=0.7, ge=0.05, le=5)
    hump: float = Field(default=0.0, ge=0, le=0.1)
    resolution: float = Field(default=5000.0, ge=100, le=1e6)
    knee_mz: float = Field(default=20.0, ge=0, le=1000)
    resolution_change_per_min: float = Field(default=0.0, ge=-1, le=1)
    widening: float = Field(default=0.0, ge=-0.9, le=10)
    widening_cps: Positive = 1e5

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.kind == "gaussian" and self._changed("skew"):
            raise ValueError('a Gaussian is symmetric: skew needs kind = "tailed" or "two_sided"')
        return self


class Jump(Table):
    """A sudden shift of the mass axis."""

    at_s: NotNegative
    ppm: Ppm = 0.0
    samples: Offset = 0.0


class Axis(Table):
    """The true mass axis, ``index = a * mz**exponent + b``, and how it drifts."""

    a: float = Field(default=7000.0, gt=1, le=1e7)
    b: Offset = -1500.0
    exponent: float = Field(default=0.5, ge=0.4, le=0.6)
    drift_ppm_per_min: Ppm = 0.0
    wander_ppm: Ppm = 0.0
    wander_period_s: float = Field(default=600.0, ge=0.001)
    wiggle_ppm: float = Field(default=0.0, ge=-1000, le=1000)
    wiggle_cycles: float = Field(default=1.5, gt=0, le=100)
    wiggle_phase: Share = 0.0
    jumps: tuple[Jump, ...] = ()
    stored: bool = True
    stored_error_ppm: Ppm = 0.0


class Baseline(Table):
    """The baseline: a flat part, and a tail behind each peak."""

    cps: Cps = 1000.0
    behind_peaks: Share = 0.002
    decay_us: Positive = 0.5


class Reactor(Table):
    """The conditions in the drift tube."""

    length_cm: float = Field(default=9.5, ge=1, le=100)
    voltage_v: float = Field(default=600.0, ge=1, le=10_000)
    pressure_mbar: float = Field(default=2.3, ge=0.01, le=1000)
    temperature_c: float = Field(default=60.0, ge=-100, le=500)
    reduced_mobility: float = Field(default=2.8, ge=0.1, le=100)
    efficiency: float = Field(default=1.0, ge=0.001, le=1000)
    efficiency_change_per_min: float = Field(default=0.0, ge=-1, le=1)


class Humidity(Table):
    """The humidity, as a sine wave about 1. `Source.cluster_ratio` holds at a humidity of 1."""

    swing: Share = 0.0
    period_s: float = Field(default=86_400.0, ge=0.001)


class Period(Table):
    """A period that begins at `start_s` and lasts `duration_s`. It repeats after `every_s`, if given."""

    start_s: NotNegative
    duration_s: Positive
    every_s: Positive | None = None

    @model_validator(mode="after")
    def _ends_before_it_repeats(self) -> Self:
        if self.every_s is not None and self.every_s < self.duration_s:
            raise ValueError("every_s is shorter than duration_s")
        return self

    def phase(self, time_s: float) -> float | None:
        """Return how far through the period `time_s` is, from 0 to 1, or None outside it."""
        since_s = time_s - self.start_s + 1e-9  # so that 3 x 0.1 s and 0.3 s are the same moment
        if since_s > 0 and self.every_s:
            since_s %= self.every_s
        return since_s / self.duration_s if 0 <= since_s < self.duration_s else None


class Source(Table):
    """The ion source. Rates and ratios are those at the detector with no sample to react with."""

    cps: Cps = 1e6
    cluster_ratio: float = Field(default=0.04, ge=0, le=10)
    o2_ratio: Share = 0.02
    no_ratio: Share = 0.003
    change_per_min: float = Field(default=0.0, ge=-1, le=1)
    off: tuple[Period, ...] = ()
    other_ions: dict[str, Share] = Field(default_factory=dict)

    @field_validator("other_ions")
    @classmethod
    def _are_further_formulas(cls, ratios: dict[str, float]) -> dict[str, float]:
        by_formula = {_in_hill_order(text): ratio for text, ratio in ratios.items()}
        if len(by_formula) < len(ratios):
            raise ValueError("names one ion twice")
        if own := [name for name in by_formula if name in REAGENT_NAMES]:
            raise ValueError(f"{own[0]} is set by the other keys of [source]")
        return by_formula


class Named(Table):
    """An ion, by formula or by m/z."""

    name: Name
    ion: str | None = None
    mz: Mz | None = None

    @model_validator(mode="before")
    @classmethod
    def _named_after_its_formula(cls, row: Any) -> Any:
        if isinstance(row, dict) and "name" not in row:
            return {**row, "name": str(row.get("ion") or row.get("mz") or "?")}
        return row

    @field_validator("ion")
    @classmethod
    def _is_a_formula(cls, text: str | None) -> str | None:
        return None if text is None else _in_hill_order(text)

    @model_validator(mode="after")
    def _is_given_one_way(self) -> Self:
        if (self.ion is None) == (self.mz is None):
            raise ValueError("give either ion or mz")
        return self

    @property
    def exact_mz(self) -> float:
        return self.mz or parse_ion(self.ion or "").mz


class Ion(Named):
    """An ion of the sample, with its amount and its chemistry."""

    ppb: Ppb | None = None
    cps: Cps | None = None
    k: float = Field(default=2.0, gt=0, le=100)
    background_ppb: Ppb = 0.0
    calibration_ppb: Ppb = 0.0
    listed: bool = True
    cluster_weight: float | None = Field(default=None, ge=0, le=10)
    fragments: dict[str, Share] = Field(default_factory=dict)
    sticky_s: float = Field(default=0.0, ge=0, le=1e6)
    humidity_loss: float = Field(default=0.0, ge=0, le=100)
    humid_background_ppb: Ppb = 0.0
    isotopes_like: str | None = None
    listed_13c: bool = False
    daily_swing: Share = 0.0
    daily_peak_hour: float = Field(default=14.0, ge=0, le=24)

    @field_validator("isotopes_like")
    @classmethod
    def _is_a_pattern(cls, text: str | None) -> str | None:
        return None if text is None else _in_hill_order(text)

    @model_validator(mode="after")
    def _has_such_isotopologues(self) -> Self:
        if self.isotopes_like and self.ion:
            raise ValueError("isotopes_like needs an ion given by mz")
        if self.listed_13c and not (self.ion and with_one_13c(self.ion)):
            raise ValueError("listed_13c needs an ion whose formula has carbon")
        return self

    @model_validator(mode="after")
    def _has_one_amount(self) -> Self:
        if (self.ppb is None) == (self.cps is None):
            raise ValueError("give either ppb or cps")
        if self.cps is not None and (self.background_ppb or self.calibration_ppb):
            raise ValueError("background_ppb and calibration_ppb need an ion given in ppb")
        if self.cps is not None and (
            self.fragments or self.sticky_s or self.humidity_loss or self.humid_background_ppb
        ):
            raise ValueError("fragments, sticky_s and the effects of humidity need an ion given in ppb")
        if sum(self.fragments.values()) > 1:
            raise ValueError("the shares of the fragments add up to more than 1")
        return self


class Plume(Period):
    """What is added at the plume's height, by ion name, in the unit that the ion is given in."""

    add: dict[str, Ppb]
    shape: Literal["bell", "square"] = "bell"


class Valve(Period):
    """A period in which zero air or the standard is sampled."""

    mode: Literal["zero", "calibration"]
    flow_sccm: float | None = Field(default=None, ge=0, le=1e6)
    delivered: float = Field(default=1.0, ge=0, le=1000)


class Stored(Table):
    """What the instrument says of itself, in its files and messages."""

    peaks: bool = True
    reactor: bool = True
    reagents: bool = True
    transmission: bool = True
    transmission_points: Curve = ()
    detector: bool = True

    @field_validator("transmission_points")
    @classmethod
    def _is_a_curve(cls, points: Curve) -> Curve:
        return _rising(points)


class Scenario(Table):
    """All the settings of a simulated TOF measurement."""

    name: Name = "simulated"
    seed: int = Field(default=0, ge=0)
    spectra: int = Field(default=60, ge=1)
    duration_s: float = Field(default=1.0, ge=0.001, le=600)
    start: AwareDatetime = datetime(2024, 6, 1, 12, tzinfo=UTC)
    transmission: Curve = ()
    dilution_flow_sccm: float = Field(default=1000.0, gt=0, le=1e6)
    detector: Detector = Detector()
    shape: Shape = Shape()
    axis: Axis = Axis()
    baseline: Baseline = Baseline()
    reactor: Reactor = Reactor()
    source: Source = Source()
    humidity: Humidity = Humidity()
    stored: Stored = Stored()
    ions: tuple[Ion, ...] = Field(default=(), max_length=MAX_PEAKS)
    plumes: tuple[Plume, ...] = ()
    valves: tuple[Valve, ...] = ()

    @field_validator("start")
    @classmethod
    def _fits_a_time_stamp(cls, start: datetime) -> datetime:
        return fitting_start(start)

    @field_validator("transmission")
    @classmethod
    def _is_a_curve(cls, points: Curve) -> Curve:
        return _rising(points)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 1 <= self.extractions <= 2**24:
            raise ValueError(f"duration_s must hold 1 to {2**24} times detector.period_us")
        cps = self.source.cps + self.baseline.cps + sum(ion.cps or 0.0 for ion in self.ions)
        if self.detector.kind == "tdc" and cps * self.duration_s > MAX_TDC_IONS:
            raise ValueError(
                f"a TDC is simulated ion by ion, for at most {MAX_TDC_IONS:,.0f} ions in a spectrum"
            )
        names: set[str] = set()
        for ion in self.ions:
            if ion.name in names:
                raise ValueError(f"two ions are named {ion.name!r}")
            if (ion.name in REAGENT_NAMES or ion.name in self.source.other_ions) and self.source.cps:
                raise ValueError(f"{ion.name} comes from [source]; set source.cps = 0 to list it yourself")
            names.add(ion.name)
        for name in (name for plume in self.plumes for name in plume.add):
            if name not in names:
                raise ValueError(f"a plume adds to {name!r}, which is not among the ions")
        for name in (name for ion in self.ions for name in ion.fragments):
            if name not in names:
                raise ValueError(f"the fragment {name!r} is not among the ions")
        return self

    @property
    def extractions(self) -> int:
        return round(self.duration_s * 1e6 / self.detector.period_us)


def load_scenario(path: Path) -> Scenario:
    """Read a scenario file. Raise `ConfigError` if it is not valid."""
    return read_toml(Path(path), Scenario)


def built_in(name: str) -> Scenario:
    """Return one of the scenarios in `BUILT_IN`."""
    if name == "demo":
        return load_scenario(EXAMPLE)
    if name == "benchmark":
        from ptrstream_sim.benchmark import benchmark_settings

        return Scenario.model_validate(benchmark_settings())
    raise ConfigError(f"no built-in scenario {name!r}: choose {' or '.join(BUILT_IN)}")
