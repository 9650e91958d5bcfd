"""The conditions in the drift tube, from the config and the instrument's channels."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ptrstream._support.channel_names import letters, require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config

_BOLTZMANN = 1.380649e-23
_TOWNSEND_V_CM2 = 1e-17

# Readings outside these ranges come from a reactor that is off, or a channel in another unit.
_PLAUSIBLE = {
    "length_cm": (1.0, 100.0),
    "voltage_v": (10.0, 5000.0),
    "pressure_mbar": (0.1, 200.0),
    "temperature_c": (-40.0, 250.0),
    "e_n_td": (5.0, 1000.0),
}
# Matched against a channel's letters and digits in lower case, unit included.
_USUAL_NAMES = {
    "voltage_v": r"(dps)?(udrift|driftvoltage)(act|monitor)?v?",
    "pressure_mbar": r"(p|press|pressure)drift(act|monitor)?(mbar|hpa)?|driftpressure(mbar|hpa)?",
    "temperature_c": r"(temp)?(t|temp)drift(act|monitor)?(c|degc)?|drifttemperature(c|degc)?",
    "e_n_td": r"en(act)?(td)?",
}


def number_density(pressure_mbar: float, temperature_c: float) -> float:
    """Return the number of molecules per cm3."""
    return pressure_mbar * 1e-4 / (_BOLTZMANN * (temperature_c + 273.15))


@dataclass(frozen=True, slots=True)
class DriftConditions:
    """The state of the drift tube. `reduced_mobility` is that of the reagent ion, in cm2/(V s)."""

    length_cm: float
    pressure_mbar: float
    temperature_c: float
    e_n_td: float
    reduced_mobility: float

    @property
    def density(self) -> float:
        return number_density(self.pressure_mbar, self.temperature_c)

    @property
    def reaction_time_s(self) -> float:
        """The time that a reagent ion needs to cross the drift tube (Taipale 2008, Eq. 2)."""
        speed = self.reduced_mobility * number_density(1013.25, 0.0) * self.e_n_td * _TOWNSEND_V_CM2
        return self.length_cm / speed


def find_channels(stated: Iterable[tuple[str, str]], channel_names: Iterable[str]) -> dict[str, str]:
    """Return the channel of each reactor quantity that is recorded: as `stated`, or by its usual name."""
    names = list(channel_names)
    found = {quantity: name for quantity, name in stated if name in names}
    for quantity, pattern in _USUAL_NAMES.items():
        for name in names:
            if re.fullmatch(pattern, letters(name)):
                found.setdefault(quantity, name)
    return found


class Reactor:
    """Reads the drift tube's conditions from the config and the channels. It serves one set of channels."""

    def __init__(
        self,
        config: Config,
        stated: Iterable[tuple[str, str]],
        channel_names: Iterable[str],
        notices: Notices,
    ) -> None:
        names = list(channel_names)
        self._mobility = config.reactor.reduced_mobility
        self._recorded = find_channels(stated, names)
        self._given: dict[str, float | str] = {}
        for quantity in _PLAUSIBLE:
            value = getattr(config.reactor, quantity)
            if isinstance(value, str):
                value = require_channel(value, f"reactor.{quantity}", names, notices)
            if value is not None:
                self._given[quantity] = value
        known = self._given.keys() | self._recorded.keys()
        self._read_from = [
            name for name in (*self._recorded.values(), *self._given.values()) if isinstance(name, str)
        ]
        self._last: tuple[list[float | None], tuple[DriftConditions | None, dict[str, float]]] | None = None
        self.has_pressure = "pressure_mbar" in known
        keys = ", ".join(missing_keys(known))
        self.missing = [f"no ppb from kinetics, only cps: set {keys} in the config"] if keys else []

    def read(self, channels: Mapping[str, float]) -> tuple[DriftConditions | None, dict[str, float]]:
        """Return the conditions, or None if they are incomplete, and every quantity that is known."""
        readings = [channels.get(name) for name in self._read_from]
        if self._last is None or readings != self._last[0]:
            self._last = (readings, self._derive(channels))
        return self._last[1]

    def _derive(self, channels: Mapping[str, float]) -> tuple[DriftConditions | None, dict[str, float]]:
        recorded = _values(self._recorded, channels)
        values = {key: value for key, value in recorded.items() if key not in self._given}
        values |= _values(self._given, channels)
        if "length_cm" not in self._given:
            # The instrument's own four readings belong together; a value from the config may not.
            length_cm = _length(recorded) or _length(values)
            if length_cm and _plausible("length_cm", length_cm):
                values["length_cm"] = length_cm
        if not {"length_cm", "pressure_mbar", "temperature_c"} <= values.keys():
            return None, values
        density = number_density(values["pressure_mbar"], values["temperature_c"])
        if "e_n_td" not in self._given and ("voltage_v" in self._given or "voltage_v" in self._recorded):
            values.pop("e_n_td", None)
            if "voltage_v" in values:
                values["e_n_td"] = values["voltage_v"] / values["length_cm"] / density / _TOWNSEND_V_CM2
        if "e_n_td" not in values:
            return None, values
        conditions = DriftConditions(
            values["length_cm"],
            values["pressure_mbar"],
            values["temperature_c"],
            values["e_n_td"],
            self._mobility,
        )
        values["reaction_time_us"] = 1e6 * conditions.reaction_time_s
        return conditions, values


def missing_keys(known: Iterable[str]) -> list[str]:
    """Return the config keys that kinetics still needs. Any two of length, voltage and E/N give the third."""
    known = set(known)
    field = [key for key in ("length_cm", "voltage_v") if key not in known]
    if "e_n_td" in known:
        field = field[:1] if len(field) == 2 else []
    gas = [key for key in ("pressure_mbar", "temperature_c") if key not in known]
    return [f"reactor.{key}" for key in field + gas]


def _plausible(quantity: str, value: float) -> bool:
    low, high = _PLAUSIBLE[quantity]
    return low <= value <= high


def _values(sources: Mapping[str, float | str], channels: Mapping[str, float]) -> dict[str, float]:
    values = {}
    for quantity, source in sources.items():
        if not isinstance(source, str):
            values[quantity] = source
        elif _plausible(quantity, value := channels.get(source, math.nan)):
            values[quantity] = value
    return values


def _length(values: Mapping[str, float]) -> float | None:
    if not {"voltage_v", "e_n_td", "pressure_mbar", "temperature_c"} <= values.keys():
        return None
    density = number_density(values["pressure_mbar"], values["temperature_c"])
    return values["voltage_v"] / (values["e_n_td"] * _TOWNSEND_V_CM2 * density)
