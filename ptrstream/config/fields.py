"""The base class of all sections, and the kinds of value that several sections share."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from ptrstream.model import MAX_MZ, MAX_PEAKS

DAY_S = 86_400
YEAR_S = 366 * DAY_S

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_NUMBER_AND_UNIT = re.compile(
    r"[+\u2212-]?[0-9.,]+(e[+-]?[0-9]+)?\s*([cm]?m|k?V|m?bar|[hk]?Pa|Torr|°?\s?[CF]|K|Td)?|nan|inf|",
    re.IGNORECASE,
)


class Section(BaseModel):
    """A part of the config file. It cannot be changed, and it refuses unknown keys."""

    # Inputs stay out of pydantic's own messages because they may be secrets.
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True, defer_build=True)


def to_number(value: object) -> float:
    """Parse a TOML number, or a number in quotes with a decimal point or comma."""
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-")
        if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
            raise ValueError(
                f"{text} is ambiguous: write {text.replace(',', '.')} or {text.replace(',', '')}"
            )
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"must be a number without a unit, not {value[:40]!r}")
        return float(text.replace(",", "."))
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise ValueError("must be a number")
    try:
        return float(value)
    except OverflowError:
        raise ValueError("is too large") from None


def in_range(value: object, low: float, high: float, unit: str = "") -> float:
    """Parse a number as `to_number` does, and raise ValueError if it is outside the range."""
    number = to_number(value)
    if not low <= number <= high:
        hint = f"; is it in {unit}?" if unit else ""
        raise ValueError(f"{number:g} is outside the plausible range of {low:g} to {high:g}{hint}")
    return number


@dataclass(frozen=True)
class NumberRange:
    """A validator for a number. It is an object so that the manual can read its limits."""

    low: float
    high: float
    unit: str = ""

    def __call__(self, value: object) -> float | str:
        return in_range(value, self.low, self.high, self.unit)


class NumberRangeOrChannel(NumberRange):
    """A validator for a number, or for the name of a channel that gives the number."""

    def __call__(self, value: object) -> float | str:
        # "2,3" and "2.3 mbar" must not pass as the names of channels that never turn up.
        if isinstance(value, str) and not _NUMBER_AND_UNIT.fullmatch(value.strip()):
            return value.strip()
        return super().__call__(value)


def between(low: float, high: float, unit: str = "") -> BeforeValidator:
    """Allow a number from `low` to `high`. The error for any other asks whether it is in `unit`."""
    return BeforeValidator(NumberRange(low, high, unit))


def number_or_channel(low: float, high: float, unit: str = "") -> BeforeValidator:
    """Allow what `between` allows, or the name of a channel."""
    return BeforeValidator(NumberRangeOrChannel(low, high, unit))


def one_or_many(value: object) -> object:
    """Take a single value as a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _text(value: object) -> object:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str):
        if not value.strip():
            raise ValueError("must not be empty")
        if len(value) > 1_000:
            raise ValueError("is longer than the limit of 1000 characters")
        return value.strip()
    return value


def fold_case(value: object) -> object:
    """Return text in lower case and without outer spaces. Other values pass unchanged."""
    return value.strip().lower() if isinstance(value, str) else value


def _with_forward_slashes(value: object) -> object:
    value = _text(value)
    if isinstance(value, str) and os.name != "nt":
        if re.match(r"[A-Za-z]:[\\/]|\\\\", value):
            # Not refused: a config from the instrument PC is still good for `process` here.
            return value
        return value.replace("\\", "/")
    return value


def _beside_config_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's raises for ~nobody)


def _sorted_points(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len({mz for mz, _ in points}) < len(points):
        raise ValueError("an m/z is given twice")
    return tuple(sorted(points))


def _pairs(value: object) -> object:
    if isinstance(value, list | tuple) and not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in value
    ):
        raise ValueError("must be a list of [m/z, factor] pairs, such as [[21.022, 1.0], [39.033, 2.0]]")
    return value


def _ion_choice(ions: object) -> object:
    if isinstance(ions, list | tuple) and not 0 < len(ions) <= MAX_PEAKS:
        raise ValueError(f"must name 1 to {MAX_PEAKS} ions; leave the key out to send all")
    return [ions] if isinstance(ions, str) else ions


Text = Annotated[str, BeforeValidator(_text)]
Location = Annotated[Path, BeforeValidator(_with_forward_slashes), AfterValidator(_beside_config_file)]
"""A path, relative to the config file."""
Mz = Annotated[float, between(1, MAX_MZ)]
Pairs = Annotated[tuple[tuple[Mz, Annotated[float, between(1e-6, 1e6)]], ...], BeforeValidator(_pairs)]
SortedPairs = Annotated[Pairs, AfterValidator(_sorted_points)]
IonChoice = Annotated[tuple[Text, ...] | None, BeforeValidator(_ion_choice)]
"""The ions that a sink sends. None stands for all."""
