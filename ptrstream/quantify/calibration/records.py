"""Zeros and calibrations as events, which are their record in the store, and back."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptrstream.model import Event
from ptrstream.quantify.calibration.standard import Calibration, Measured
from ptrstream.quantify.zeros.zero import Zero

ZERO_EVENT, CALIBRATION_EVENT, REJECTED_EVENT = "zero", "calibration", "calibration_rejected"

_ZERO_ARRAYS = ("signal", "error", "scatter", "counting")
_NAMED_IN_MESSAGE = 3


def plain(value: Any) -> Any:
    """JSON values: lists for arrays and tuples, None for NaN."""
    if isinstance(value, np.ndarray):
        return [float(f"{item:.7g}") if math.isfinite(item) else None for item in value.tolist()]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def zero_event(zero: Zero, key: str) -> Event:
    data = {field.name: getattr(zero, field.name) for field in dataclasses.fields(zero)}
    message = f"a zero of {(zero.end_ns - zero.start_ns) * 1e-9:.0f} s gives the background"
    return Event(ZERO_EVENT, zero.end_ns, message, plain(data | {"normalisation": key}))


def calibration_events(calibration: Calibration, key: str, curve: Mapping[str, Any]) -> list[Event]:
    refused = [compound for compound in calibration.compounds if compound.problem]
    count = len(calibration.compounds)
    data = dataclasses.asdict(calibration) | {
        "normalisation": key,
        "applied": calibration.applied,
        "curve": dict(curve),
    }
    message = f"a calibration gives sensitivities for {count - len(refused)} of {count} compounds"
    events = [Event(CALIBRATION_EVENT, calibration.end_ns, message, plain(data))]
    if refused:
        causes = "; ".join(f"{compound.name}: {compound.problem}" for compound in refused[:_NAMED_IN_MESSAGE])
        more = f"; and {len(refused) - _NAMED_IN_MESSAGE} more" if len(refused) > _NAMED_IN_MESSAGE else ""
        what = "part of a calibration is" if calibration.applied else "a calibration is"
        names = {"compounds": [compound.name for compound in refused]}
        events.append(
            Event(
                REJECTED_EVENT,
                calibration.end_ns,
                f"{what} implausible and not applied: {causes}{more}",
                names,
            )
        )
    return events


def _numbers(kind: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    return {
        field.name: math.nan if data[field.name] is None else data[field.name]
        for field in dataclasses.fields(kind)
    }


def read_zero(data: Mapping[str, Any]) -> Zero:
    arrays: dict[str, Any] = {name: np.array(data[name], np.float64) for name in _ZERO_ARRAYS}
    return dataclasses.replace(Zero(**_numbers(Zero, data)), names=tuple(data["names"]), **arrays)


def read_calibration(data: Mapping[str, Any]) -> Calibration:
    compounds = tuple(Measured(**_numbers(Measured, compound)) for compound in data["compounds"])
    return dataclasses.replace(Calibration(**_numbers(Calibration, data)), compounds=compounds)


class Records:
    """The recent zeros and calibrations of one reagent ion and normalisation, oldest first."""

    def __init__(self) -> None:
        self.zeros: list[Zero] = []
        self.calibrations: list[Calibration] = []

    def add_zero(self, zero: Zero, keep: int) -> None:
        self.zeros = [*self.zeros, zero][-keep:]

    def add_calibration(self, calibration: Calibration) -> None:
        """Keeps the last few, and any older one that a compound's sensitivity still comes from.

        One that is evaluated again, once the first zero is known, replaces itself.
        """
        others = [old for old in self.calibrations if old.start_ns != calibration.start_ns]
        kept: list[Calibration] = []
        covered: set[str] = set()
        for old in reversed([*others, calibration]):
            applied = {compound.name for compound in old.compounds if not compound.problem}
            if len(kept) < 3 or applied - covered:
                kept.append(old)
            covered |= applied
        self.calibrations = kept[::-1]
