"""Write zeros and calibrations as events, which are their record in the store, and read them back."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptrstream.model import Event
from ptrstream.quantify.calibration.standard import GasCalibration, MeasuredSensitivity
from ptrstream.quantify.zeros.zero import Zero

ZERO_EVENT, CALIBRATION_EVENT, REJECTED_EVENT = "zero", "calibration", "calibration_rejected"

_ZERO_ARRAYS = ("signal", "error", "scatter", "counting")
_NAMED_IN_MESSAGE = 3
_KEPT_CALIBRATIONS = 3


def _to_json(value: Any) -> Any:
    """Return plain JSON values: lists for arrays and tuples, and None for NaN."""
    if isinstance(value, np.ndarray):
        return [float(f"{item:.7g}") if math.isfinite(item) else None for item in value.tolist()]
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def zero_event(zero: Zero, normalisation_key: str) -> Event:
    """Return the event that records a zero."""
    data = {field.name: getattr(zero, field.name) for field in dataclasses.fields(zero)}
    message = f"a zero of {(zero.end_ns - zero.start_ns) * 1e-9:.0f} s gives the background"
    return Event(ZERO_EVENT, zero.end_ns, message, _to_json(data | {"normalisation": normalisation_key}))


def calibration_events(
    calibration: GasCalibration, normalisation_key: str, curve: Mapping[str, Any]
) -> list[Event]:
    """Return the event that records a calibration and its `curve`, and another if any of it is refused."""
    refused = [compound for compound in calibration.compounds if compound.problem]
    count = len(calibration.compounds)
    data = dataclasses.asdict(calibration) | {
        "normalisation": normalisation_key,
        "applied": calibration.applied,
        "curve": dict(curve),
    }
    message = f"a calibration gives sensitivities for {count - len(refused)} of {count} compounds"
    events = [Event(CALIBRATION_EVENT, calibration.end_ns, message, _to_json(data))]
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


def _field_values(kind: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    return {
        field.name: math.nan if data[field.name] is None else data[field.name]
        for field in dataclasses.fields(kind)
    }


def read_zero(data: Mapping[str, Any]) -> Zero:
    """Read a zero from the data of its event."""
    arrays: dict[str, Any] = {name: np.array(data[name], np.float64) for name in _ZERO_ARRAYS}
    return dataclasses.replace(Zero(**_field_values(Zero, data)), names=tuple(data["names"]), **arrays)


def read_calibration(data: Mapping[str, Any]) -> GasCalibration:
    """Read a calibration from the data of its event."""
    compounds = tuple(
        MeasuredSensitivity(**_field_values(MeasuredSensitivity, compound)) for compound in data["compounds"]
    )
    return dataclasses.replace(GasCalibration(**_field_values(GasCalibration, data)), compounds=compounds)


class CalibrationHistory:
    """The recent zeros and calibrations of one reagent ion and normalisation, oldest first."""

    def __init__(self) -> None:
        self.zeros: list[Zero] = []
        self.calibrations: list[GasCalibration] = []

    def add_zero(self, zero: Zero, keep: int) -> None:
        """Add a zero, and keep only the last `keep` of them."""
        self.zeros = [*self.zeros, zero][-keep:]

    def add_calibration(self, calibration: GasCalibration) -> None:
        """Add a calibration. Keep the last few, and any older one that a sensitivity still comes from.

        A calibration that is evaluated again, once the first zero is known, replaces itself.
        """
        others = [old for old in self.calibrations if old.start_ns != calibration.start_ns]
        kept: list[GasCalibration] = []
        covered: set[str] = set()
        for old in reversed([*others, calibration]):
            applied = {compound.name for compound in old.compounds if not compound.problem}
            if len(kept) < _KEPT_CALIBRATIONS or applied - covered:
                kept.append(old)
            covered |= applied
        self.calibrations = kept[::-1]
