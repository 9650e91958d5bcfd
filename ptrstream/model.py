"""The few types that flow from a source, through the engine, to the store."""

import enum
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
FlagBits = NDArray[np.uint32]
Samples = NDArray[np.float32] | NDArray[np.uint16] | NDArray[np.uint32]

MAX_SAMPLES = 16_000_000
MAX_MZ = 10_000.0
MAX_PEAKS = 10_000
MAX_CHANNELS = 4_096
CHEMISTRY_MARK = "@"
"""Joins a column's name and its reagent ion, unless that is the main one: ``isoprene@NO+``."""


def signal_unit(counted: bool) -> str:
    """Return the unit of the values named ``cps``. An Orbitrap's intensities have arbitrary units."""
    return "cps" if counted else "a.u."


class InputError(Exception):
    """Bad input. The message is one line that names the file, the place and the cause."""


class ConfigError(InputError):
    """A bad config, peak list, scenario or option: what the user typed, not what was measured."""


def cause_of(error: BaseException) -> str:
    """Return the text of an error for an event. An unexpected error is named by its type too."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


class Flag(enum.IntFlag):
    """Why a value is doubtful or empty. The numbers are stored, so they never change."""

    SATURATED = 1 << 0
    NONLINEAR = 1 << 1
    UNRESOLVED = 1 << 2
    NOT_RECORDED = 1 << 3
    K_ASSUMED = 1 << 4
    BEYOND_CURVE = 1 << 5
    AXIS_HELD = 1 << 6
    UNCALIBRATED = 1 << 7
    NO_AXIS = 1 << 8
    SHAPE_ASSUMED = 1 << 9
    DEAD_TIME_UNKNOWN = 1 << 10
    SCALE_UNKNOWN = 1 << 11
    BAD_SAMPLES = 1 << 12
    NO_REAGENT = 1 << 13
    NO_REACTOR = 1 << 14
    TIME_ZONE_ASSUMED = 1 << 15
    OVERLAPPED = 1 << 16
    SETTLING = 1 << 17
    MODE_UNKNOWN = 1 << 18
    REAGENT_DEPLETED = 1 << 19
    NO_ZERO = 1 << 20
    NO_CALIBRATION = 1 << 21
    FINAL = 1 << 22
    EXCLUDED = 1 << 23
    INTENSITY = 1 << 24
    INTERFERENCE = 1 << 25

    @functools.cached_property
    def text(self) -> str:
        """The lower-case names joined by semicolons, as every output writes them."""
        return ";".join(str(flag.name).lower() for flag in self)


NO_FLAGS = Flag(0)


class Origin(enum.IntEnum):
    """Where a sensitivity comes from. The numbers are stored, so they never change."""

    NONE = 0
    STANDARD = 1
    LABORATORY = 2
    LIST = 3
    CURVE = 4
    KINETICS = 5
    ASSUMED_K = 6


@dataclass(frozen=True, slots=True)
class MassAxis:
    """``index = a * mz**exponent + b``, where sample `i` (from 0) spans ``i - 0.5`` to ``i + 0.5``."""

    a: float
    b: float
    exponent: float = 0.5

    def index[Values: (float, Floats)](self, mz: Values) -> Values:
        """Return the fractional sample index at which an ion of this m/z arrives."""
        index: Values = self.a * mz**self.exponent + self.b
        return index

    def mz[Values: (float, Floats)](self, index: Values) -> Values:
        """Return the m/z at a sample index. It is 0 before the flight starts."""
        mz: Values = (np.maximum(index - self.b, 0.0) / self.a) ** (1.0 / self.exponent)
        return mz


@dataclass(frozen=True, slots=True)
class Peak:
    """One row of a peak list. Names are unique within a list."""

    name: str
    mz: float
    ion: str | None = None
    """Hill order, charge last, labelled atoms in brackets: ``C3H7O+``, ``H3[18O]+``."""
    k: float | None = None
    """Rate constant in 1e-9 cm3/s."""
    low: float | None = None
    high: float | None = None
    """With `low`, the m/z limits of the window that a vendor's table gives."""
    multiplier: float = 1.0
    sensitivity: float | None = None
    """Normalised counts per second per ppb (Taipale 2008, Eq. 9). Replaces kinetics."""
    summed: bool = False
    """Report the sum from `low` to `high`, whatever peaks lie there."""
    fraction: float | None = None
    """This ion's share of its compound's product ions."""
    cluster_weight: float | None = None
    polarizability_a3: float | None = None
    dipole_d: float | None = None


@dataclass(frozen=True, slots=True)
class Reagent:
    """A reagent ion, measured at an isotopologue `mz` and scaled up by `factor`."""

    mz: float
    factor: float


@dataclass(frozen=True, slots=True)
class Setup:
    """The instrument's own description of itself. Spectra share one object until it changes."""

    detector: Literal["tdc", "adc"] | None = None
    polarity: Literal[1, -1] = 1
    sample_interval_s: float | None = None
    dead_time_s: float | None = None
    """The non-extending dead time, where the file states one."""
    dead_time_corrected: bool = False
    scale_known: bool = True
    """False where ``ions_per_unit`` is a stand-in, as in a trimmed copy."""
    recorded: tuple[tuple[int, int], ...] | None = None
    """Half-open ranges of the samples that hold data, the rest being zero; None for all."""
    peaks: tuple[Peak, ...] = ()
    transmission: tuple[tuple[float, float], ...] = ()
    """(m/z, factor) by rising m/z, for the active setting."""
    reagents: tuple[Reagent, ...] = ()
    """The active primary-ion setting."""
    reactor_channels: tuple[tuple[str, str], ...] = ()
    """(quantity, channel) for ``voltage_v``, ``pressure_mbar``, ``temperature_c`` and ``e_n_td``,
    where the layout tells them apart other than by name."""
    resolution_at_200: float | None = None
    """An Orbitrap's, where the file states it."""


@dataclass(frozen=True, slots=True, eq=False)
class Spectrum:
    """One spectrum as recorded: ``samples[i] * ions_per_unit`` ions at true sample index `i`."""

    run: str
    seq: int
    time_ns: int
    duration_s: float
    samples: Samples
    ions_per_unit: float = 1.0
    extractions: int | None = None
    axis: MassAxis | None = None
    """The stored calibration, which may be wrong."""
    channels: Mapping[str, float] = field(default_factory=dict)
    setup: Setup = field(default_factory=Setup)
    flags: Flag = NO_FLAGS
    """What the reader already knows: SATURATED, TIME_ZONE_ASSUMED."""
    mz: Floats | None = None
    """For a sparse spectrum, as an Orbitrap's, the rising m/z of each sample; those are then intensities."""
    centroided: bool = False


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, or a notice for the user."""

    type: str
    time_ns: int
    message: str
    data: Mapping[str, Any] = field(default_factory=dict)
    """Plain JSON values."""


@dataclass(frozen=True, slots=True)
class Basis:
    """The ions that signals were measured for. Signals share one object until it changes."""

    peaks: tuple[Peak, ...]
    reagents: tuple[Reagent, ...]
    transmission: tuple[tuple[float, float], ...] = ()
    reactor_channels: tuple[tuple[str, str], ...] = ()
    """Both as in `Setup`."""
    own_table: bool = False
    """The peaks are the file's own, whose rate constants may be no more than the vendor's default."""
    chemistry: str = ""
    """The name of the reagent ion's settings; empty for the config's main sections."""
    counted: bool = True
    """False where the signals are intensities on a scale of their own, not ions counted behind a drift tube.
    They are normalised to `reagents` alone (each measured at its own m/z, of any chemistry, perhaps none).
    Kinetics, reactor values and counting statistics do not apply: ppb needs a sensitivity."""


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    """The ion count rates of one spectrum, before quantification. Arrays follow `basis`; NaN is unknown."""

    run: str
    seq: int
    time_ns: int
    duration_s: float
    flags: Flag
    axis: MassAxis | None
    residual_ppm: float
    basis: Basis
    cps: Singles
    cps_err: Singles
    ion_flags: FlagBits
    reagent_cps: Singles
    reagent_cps_err: Singles
    instrument: Mapping[str, float]
    channels: Mapping[str, float]
    events: tuple[Event, ...] = ()


@dataclass(frozen=True, slots=True)
class Ion:
    """A column of the results, and the constants that turn its rate into a mixing ratio."""

    name: str
    mz: float
    ion: str | None
    k: float
    k_source: str
    """``list``, ``estimated``, ``assumed``, or the citation of a built-in value."""
    transmission: float
    isotope_fraction: float
    multiplier: float
    sensitivity: float | None
    fraction: float = 1.0
    cluster_weight: float = 1.0


@dataclass(frozen=True, slots=True)
class Method:
    """How results were computed. Results share one object until it changes."""

    ions: tuple[Ion, ...]
    reagents: tuple[Reagent, ...]
    settings: str
    """A JSON object: the version, the engine's settings and the transmission points."""
    basis: Basis | None = None
    """What the signals were, so that they can be quantified again. Its peaks are the first `ions`."""


@dataclass(frozen=True, slots=True, eq=False)
class Quality:
    """What is known of each column's response. Results share one object until a zero or calibration."""

    sensitivity: Singles
    """Normalised cps per ppb."""
    origin: NDArray[np.uint8]
    """An `Origin` for each."""
    accuracy: Singles
    """Relative, one standard deviation."""
    background_ppb: Singles
    lod_ppb: Singles
    """Twice the scatter of single spectra in the last zero (Taipale 2008, Sect. 2.4.4)."""
    lod_counting_ppb: Singles
    """Where one spectrum has a signal-to-noise ratio of 3 (Yuan 2017, Eq. 14)."""
    zero_ns: int | None
    calibration_ns: int | None


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """The numbers of one spectrum. Arrays follow ``method.ions``; NaN is unknown."""

    run: str
    seq: int
    time_ns: int
    duration_s: float
    mode: str
    flags: Flag
    axis: MassAxis | None
    residual_ppm: float
    method: Method
    cps: Singles
    cps_err: Singles
    ppb: Singles
    ppb_err: Singles
    ion_flags: FlagBits
    reagent_cps: Singles
    """Follows ``method.reagents``: the measured isotopologues, before factor and averaging."""
    reagent_cps_err: Singles
    instrument: Mapping[str, float]
    """Derived state, such as ``resolution``, ``reagent_cps`` and ``e_n_td``."""
    channels: Mapping[str, float]
    events: tuple[Event, ...] = ()
    quality: Quality | None = None
