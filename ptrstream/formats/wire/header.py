"""Check the JSON header of a spectrum's message."""

import dataclasses
import itertools
import json
import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from ptrstream.chem.formula import parse_ion
from ptrstream.model import MAX_CHANNELS, MAX_MZ, MAX_PEAKS, MAX_SAMPLES, InputError, Peak, Setup

SETUP_KEY = "ptrstream_setup"
MAX_TEXT = 512
MAX_TABLE_ROWS = 1_000
_REACTOR_QUANTITIES = {"voltage_v", "pressure_mbar", "temperature_c", "e_n_td"}


def _whole(value: object) -> object:
    """Turn a whole float into an int. Senders in MATLAB or LabVIEW write every number as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Whole = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_whole)]
_Positive = Annotated[float, Field(gt=0, lt=1e30, allow_inf_nan=False)]
_Text = Annotated[str, Field(max_length=MAX_TEXT)]
_Channels = Annotated[
    dict[_Text, float | bool | Literal["inf", "-inf"] | None], Field(max_length=MAX_CHANNELS)
]


class AxisParameters(BaseModel):
    """The mass axis ``index = a * mz**exponent + b``."""

    model_config = ConfigDict(strict=True)

    a: _Positive
    b: Annotated[float, Field(gt=-1e12, lt=1e12, allow_inf_nan=False)]
    exponent: Annotated[float, Field(ge=0.1, le=2)] = 0.5


class MessageHeader(BaseModel):
    """The keys of a header, with their limits."""

    model_config = ConfigDict(strict=True)

    run: _Text
    seq: _Whole
    time_ns: _Whole
    duration_s: Annotated[float, Field(ge=1e-9, le=1e6)]
    dtype: Literal["float32", "uint16", "uint32"]
    calibration: AxisParameters | None = None
    ions_per_unit: _Positive | None = None
    sample_interval_s: Annotated[float, Field(ge=1e-13, le=1e-3)] | None = None
    extractions: Annotated[int, Field(gt=0, lt=2**53), BeforeValidator(_whole)] | None = None
    channels: _Channels | None = None
    mz_dtype: Literal["float64", "float32"] | None = None
    polarity: Annotated[Literal[1, -1], BeforeValidator(_whole)] | None = None
    centroided: bool | None = None
    resolution_at_200: Annotated[float, Field(ge=100, lt=1e9)] | None = None
    ptrstream_flags: _Whole = 0
    ptrstream_setup: dict[str, Any] | None = None


_SETUP = TypeAdapter(Setup)


def parse_header(text: bytes) -> MessageHeader:
    """Parse and check a header, or raise InputError."""
    try:
        return MessageHeader.model_validate_json(text)
    except ValidationError as error:
        raise _input_error(error) from None


def dump_setup(setup: Setup) -> bytes:
    """Return a setup as JSON, without the sample interval and the resolution, which have their own keys."""
    fields = dataclasses.asdict(setup)
    del fields["sample_interval_s"], fields["resolution_at_200"]
    fields["peaks"] = [{k: v for k, v in peak.items() if v is not None} for peak in fields["peaks"]]
    return json.dumps(fields, separators=(",", ":"), default=lambda number: number.item()).encode()


def parse_setup(fields: dict[str, Any] | None, sample_interval_s: float | None) -> Setup:
    """Build and check a setup from the fields that `dump_setup` wrote, or raise InputError."""
    fields = fields or {}
    for key, value in fields.items():
        limit = MAX_PEAKS if key in ("peaks", "recorded") else MAX_TABLE_ROWS
        if isinstance(value, list) and len(value) > limit:
            raise InputError(f"message header: {SETUP_KEY}.{ascii(key[:40])[1:-1]}: over {limit:,} rows")
    try:
        setup = _SETUP.validate_python(
            {**fields, "sample_interval_s": sample_interval_s, "resolution_at_200": None}
        )
    except ValidationError as error:
        raise _input_error(error, SETUP_KEY) from None
    if fault := _setup_fault(setup):
        raise InputError(f"message header: {SETUP_KEY}.{fault}")
    return setup


def _setup_fault(setup: Setup) -> str | None:
    if not 0 <= (setup.dead_time_s or 0) <= 1e-3:
        return "dead_time_s: must be from 0 to 0.001"
    edges = [0, *itertools.chain.from_iterable(setup.recorded or ()), MAX_SAMPLES]
    if edges != sorted(edges):
        return "recorded: must be rising ranges of samples"
    if len({peak.name for peak in setup.peaks}) < len(setup.peaks):
        return "peaks: a name repeats"
    for row, peak in enumerate(setup.peaks):
        if fault := _peak_fault(peak):
            return f"peaks.{row}: {fault}"
    if not {quantity for quantity, _ in setup.reactor_channels} <= _REACTOR_QUANTITIES:
        return f"reactor_channels: the quantities are {', '.join(sorted(_REACTOR_QUANTITIES))}"
    masses = [mz for mz, _ in setup.transmission]
    if masses != sorted(set(masses)) or not _positive(*itertools.chain.from_iterable(setup.transmission)):
        return "transmission: needs positive pairs by rising m/z"
    if not all(_positive(reagent.mz, reagent.factor) for reagent in setup.reagents):
        return "reagents: m/z and factor must be positive"
    return None


def _peak_fault(peak: Peak) -> str | None:
    if not 0 < len(peak.name) <= MAX_TEXT or not peak.name.isprintable():
        return f"the name must be 1 to {MAX_TEXT} printable characters"
    if not _positive(peak.mz, peak.k, peak.multiplier, peak.sensitivity) or peak.mz > MAX_MZ:
        return f"numbers must be finite and positive, and m/z at most {MAX_MZ:g}"
    if not _positive(peak.fraction, peak.polarizability_a3) or (peak.fraction or 0) > 1:
        return "fraction must be above 0 and at most 1, and polarizability_a3 positive"
    if not all(0 <= (value or 0) < math.inf for value in (peak.cluster_weight, peak.dipole_d)):
        return "cluster_weight and dipole_d must be finite and not negative"
    window = (peak.low, peak.high)
    if (peak.summed or window != (None, None)) and not 0 <= (peak.low or 0) < (peak.high or 0) < math.inf:
        return "low must be below high"
    try:
        if peak.ion is not None:
            parse_ion(peak.ion)
    except InputError:
        return f"{peak.ion!r:.60} is no ion formula"
    return None


def _positive(*values: float | None) -> bool:
    return all(value is None or 0 < value < math.inf for value in values)


def _input_error(error: ValidationError, *within: str) -> InputError:
    first = error.errors(include_url=False, include_input=False)[0]
    path = first["loc"][:2] if first["loc"][:1] == ("channels",) else first["loc"]
    # A key is the sender's text, so it may be long or hold control characters.
    place = ".".join(repr(str(part)[:60])[1:-1] for part in (*within, *path))
    return InputError(f"message header: {place + ': ' if place else ''}{first['msg']}")
