"""Decode the retained JSON message with IoniTOF's primary-ion and transmission settings."""

import json
from typing import Any, NamedTuple

import numpy as np

from ptrstream.formats.hdf5.setups import MzFactors, mz_factors
from ptrstream.model import InputError

SETTINGS_TOPIC = "PTR-Instrument/Act/PTR_CalcConzInfo"
MAX_SETTINGS_BYTES = 1 << 20

_MAX_SETTINGS = 256


class IoniconSettings(NamedTuple):
    """All stored settings. Unused ones stay in as empty entries, since a channel selects by index."""

    reagents: tuple[MzFactors, ...] = ()
    transmissions: tuple[MzFactors, ...] = ()


def read_settings(payload: bytes) -> IoniconSettings:
    """Decode a message, or raise InputError."""
    if len(payload) > MAX_SETTINGS_BYTES:
        raise InputError(f"{len(payload):,} bytes are more than the limit of {MAX_SETTINGS_BYTES:,}")
    try:
        # Names are not used, so it does not matter whether they were in Latin-1 or UTF-8.
        content = json.loads(payload.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0").decode("latin-1"))
    except ValueError, RecursionError:
        raise InputError("is not JSON") from None
    value = _member(content, "DataElement", "Value")
    reagents, transmissions = _member(value, "PISets", "PiSets"), _member(value, "TransSets", "Transsets")
    if reagents is None and transmissions is None:
        raise InputError("has neither PISets.PiSets nor TransSets.Transsets under DataElement.Value")
    return IoniconSettings(
        _table(reagents, "PiSets", "PriIonSetMasses", "PriIonSetMultiplier"),
        _table(transmissions, "Transsets", "Mass", "Value"),
    )


def _member(content: Any, *path: str) -> Any:
    for key in path:
        content = content.get(key) if isinstance(content, dict) else None
    return content


def _table(rows: Any, place: str, masses_key: str, factors_key: str) -> tuple[MzFactors, ...]:
    if rows is None:
        return ()
    if not isinstance(rows, list) or len(rows) > _MAX_SETTINGS:
        raise InputError(f"{place}: is not a list of up to {_MAX_SETTINGS} settings")
    settings = []
    for index, row in enumerate(rows):
        masses, factors = _member(row, masses_key), _member(row, factors_key)
        if not (_are_numbers(masses) and _are_numbers(factors)):
            raise InputError(f"{place}[{index}]: {masses_key} and {factors_key} must be lists of numbers")
        size = min(len(masses), len(factors))
        if any(masses[size:]):
            raise InputError(f"{place}[{index}]: {factors_key} is shorter than {masses_key}")
        settings.append(mz_factors(np.array(masses[:size], float), np.array(factors[:size], float)))
    return tuple(settings)


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list) and all(type(v) in (int, float) and abs(v) < 1e30 for v in values)
