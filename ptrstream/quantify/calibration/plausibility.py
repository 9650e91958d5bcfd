"""Decide which sensitivities of a calibration are plausible."""

import dataclasses
import statistics
from collections.abc import Mapping, Sequence

from ptrstream.quantify.calibration.standard import GasCalibration, MeasuredSensitivity

# A first sensitivity is refused below this share of what the other compounds suggest.
_LEAST_SHARE_OF_TYPICAL = 0.02
# A change counts as lasting if this many calibrations before have given the same, within the tolerance.
_CONFIRMATIONS = 2
CONFIRMING_TOLERANCE = 0.1


def check_plausibility(
    measured: Sequence[MeasuredSensitivity],
    expected: Mapping[str, float],
    transmission_is_known: bool,
    earlier: Sequence[GasCalibration],
    largest_change: float,
) -> tuple[MeasuredSensitivity, ...]:
    """Return `measured`, with a `problem` set for each sensitivity that is refused.

    A sensitivity is refused if it is far from the one in use or, for a first one, from the expected one.
    A lasting change, as after retuning, is accepted once the calibrations before it have shown it too. But it
    is never accepted far below the expected sensitivities, because a blocked line repeats itself too.

    Args:
        expected: Sensitivities in ncps per ppb, by compound.
        transmission_is_known: If not, sensitivities may well be far above the expected ones.
        earlier: The calibrations so far, oldest first.
        largest_change: The largest factor by which a sensitivity may differ from the one in use.
    """
    history: dict[str, list[MeasuredSensitivity]] = {}
    for calibration in earlier:
        for compound in calibration.compounds:
            history.setdefault(compound.name, []).append(compound)
    ratios = {
        m.name: m.sensitivity / expected[m.name] for m in measured if not m.problem and m.name in expected
    }
    typical = statistics.median(ratios.values()) if ratios else 1.0
    too_low = typical < largest_change**-2
    too_high = transmission_is_known and typical > largest_change**2
    checked, confirmed = [], set()
    for compound in measured:
        before = history.get(compound.name, [])
        applied = [old.sensitivity for old in before if not old.problem]
        ratio, problem = ratios.get(compound.name), compound.problem
        if problem:
            pass
        elif not too_low and _is_confirmed(compound, before):
            confirmed.add(compound.name)
        elif applied:
            if not 1.0 / largest_change < (change := compound.sensitivity / applied[-1]) < largest_change:
                problem = f"{change:.2g} times the sensitivity in use"
        elif ratio is not None and (too_low or too_high or ratio < _LEAST_SHARE_OF_TYPICAL * typical):
            problem = f"{ratio:.2g} times the expected sensitivity"
        checked.append(dataclasses.replace(compound, problem=problem))
    # A compound without values, such as a saturated one, says nothing about the others.
    refused = [bool(compound.problem) for compound in checked if compound.has_values]
    if 2 * sum(refused) > len(refused):
        shared = "most compounds of this calibration are implausible"
        checked = [
            m if m.problem or m.name in confirmed else dataclasses.replace(m, problem=shared) for m in checked
        ]
    return tuple(checked)


def _is_confirmed(compound: MeasuredSensitivity, before: Sequence[MeasuredSensitivity]) -> bool:
    recent = before[-_CONFIRMATIONS:]
    return len(recent) == _CONFIRMATIONS and all(
        abs(old.sensitivity / compound.sensitivity - 1.0) < CONFIRMING_TOLERANCE for old in recent
    )
