"""[reactor], [reagent] and [transmission]: what turns count rates into mixing ratios."""

import re
from typing import Annotated

from pydantic import BeforeValidator

from ptrstream.config.fields import Pairs, Section, SortedPairs, between, in_range

_NUMBER_AND_UNIT = re.compile(
    r"[+\u2212-]?[0-9.,]+(e[+-]?[0-9]+)?\s*([cm]?m|k?V|m?bar|[hk]?Pa|Torr|°?\s?[CF]|K|Td)?|nan|inf|",
    re.IGNORECASE,
)


def number_or_channel(low: float, high: float, unit: str) -> BeforeValidator:
    def check(value: object) -> float | str:
        # "2,3" and "2.3 mbar" must not pass as the names of channels that never turn up.
        if isinstance(value, str) and not _NUMBER_AND_UNIT.fullmatch(value.strip()):
            return value.strip()
        return in_range(value, low, high, unit)

    return BeforeValidator(check)


class ReactorConfig(Section):
    length_cm: Annotated[float | str, number_or_channel(1, 50, "cm")] | None = None
    voltage_v: Annotated[float | str, number_or_channel(10, 5_000, "volts")] | None = None
    pressure_mbar: Annotated[float | str, number_or_channel(0.1, 50, "mbar")] | None = None
    temperature_c: Annotated[float | str, number_or_channel(-50, 250, "degrees Celsius")] | None = None
    e_n_td: Annotated[float | str, number_or_channel(5, 500, "townsend")] | None = None
    reduced_mobility: Annotated[float, between(0.5, 10, "cm2/(V s)")] = 2.8


class ReagentConfig(Section):
    ions: Pairs = ()


class TransmissionConfig(Section):
    points: SortedPairs = ()
