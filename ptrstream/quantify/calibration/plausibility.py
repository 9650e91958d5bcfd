"""Which sensitivities of a calibration to believe."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Mapping, Sequence

from ptrstream.quantify.calibration.standard import Calibration, Measured

_LEAST_OF_TYPICAL = 0.02
_CONFIRMATIONS = 2
CONFIRMING = 0.1


def judge(
    measured: Sequence[Measured],
    expected: Mapping[str, float],
    expected_is_tight: bool,
    earlier: Sequence[Calibration],
    largest_change: float,
) -> tuple[Measured, ...]:
    """Refuse what is far from the sensitivity in use or, for a first one, from the `expected` one.

    A lasting change, as after retuning, is taken once the calibrations before it have shown it too. One that
    leaves the sensitivities far below those expected never is: a blocked line repeats itself just as well.
    """
    history: dict[str, list[Measured]] = {}
    for calibration in earlier:
        for compound in calibration.compounds:
            history.setdefault(compound.name, []).append(compound)
    ratios = {
        m.name: m.sensitivity / expected[m.name] for m in measured if not m.problem and m.name in expected
    }
    typical = statistics.median(ratios.values()) if ratios else 1.0
    too_low = typical < largest_change**-2
    too_high = expected_is_tight and typical > largest_change**2
    judged, confirmed = [], set()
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
        elif ratio is not None and (too_low or too_high or ratio < _LEAST_OF_TYPICAL * typical):
            problem = f"{ratio:.2g} times the expected sensitivity"
        judged.append(dataclasses.replace(compound, problem=problem))
    # A compound without values, such as a saturated one, says nothing about the others.
    votes = [bool(compound.problem) for compound in judged if compound.has_values]
    if 2 * sum(votes) > len(votes):
        shared = "most compounds of this calibration are implausible"
        judged = [
            m if m.problem or m.name in confirmed else dataclasses.replace(m, problem=shared) for m in judged
        ]
    return tuple(judged)


def _is_confirmed(compound: Measured, before: Sequence[Measured]) -> bool:
    recent = before[-_CONFIRMATIONS:]
    return len(recent) == _CONFIRMATIONS and all(
        abs(old.sensitivity / compound.sensitivity - 1.0) < CONFIRMING for old in recent
    )
