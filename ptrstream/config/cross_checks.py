"""Checks for mistakes that show only between sections, or between the entries of one section."""

import math
from collections import Counter
from collections.abc import Sequence

from ptrstream.config.sections.calibration import CompoundConfig
from ptrstream.config.sections.chemistries import POLARITIES, ChemistryConfig
from ptrstream.config.sections.modes import ConditionConfig, ModeConfig


def check_modes(modes: Sequence[ModeConfig]) -> None:
    """Raise ValueError for a mode that can never apply.

    The first mode that holds is used, so a mode that holds only when an earlier one does is never used.
    """
    for number, mode in enumerate(modes):
        tests = mode.conditions
        if any(_contradict(one, other) for one in tests for other in tests):
            raise ValueError(f"the mode {mode.name!r} can never apply: its conditions exclude each other")
        for earlier in modes[:number] if tests else ():
            covered = all(any(_implies(test, wide) for test in tests) for wide in earlier.conditions)
            if earlier.conditions and earlier.name != mode.name and covered:
                raise ValueError(
                    f"the mode {mode.name!r} can never apply: {earlier.name!r} comes first and holds "
                    "whenever it does; change a condition, or their order"
                )


def check_compounds(compounds: Sequence[CompoundConfig]) -> None:
    """Raise ValueError for a compound that is given twice."""
    for name, count in Counter(compound.name.casefold() for compound in compounds).items():
        if count > 1:
            raise ValueError(f"the compound {name!r} is given twice; merge the two")


def check_chemistries(chemistries: Sequence[ChemistryConfig], main_ion: str) -> None:
    """Raise ValueError for an entry that can never apply. `main_ion` is that of the main sections."""
    for number, chemistry in enumerate(chemistries):
        name = chemistry.name
        if chemistry.channel is None and chemistry.ion == main_ion and name not in POLARITIES:
            raise ValueError(f"{name!r} needs a channel: the main sections are already those of {main_ion}")
        for earlier in chemistries[:number]:
            if earlier.name == name:
                raise ValueError(f"{name!r} is given twice")
            same_ion_in_file = not (earlier.channel or chemistry.channel) and earlier.ion == chemistry.ion
            same_ion_in_file &= not {name, earlier.name} & POLARITIES.keys()
            if same_ion_in_file or (chemistry.channel and _implies(chemistry.condition, earlier.condition)):
                raise ValueError(f"{name!r} can never apply: {earlier.name!r} holds whenever it does")
        check_modes(chemistry.modes or ())
        check_compounds(chemistry.compounds)


def _accepted_range(test: ConditionConfig) -> tuple[float, float]:
    """Return the lowest and the highest reading for which `test` holds."""
    if test.equals is not None:
        return test.equals, test.equals
    low = -math.inf if test.above is None else math.nextafter(test.above, math.inf)
    return low, math.inf if test.below is None else math.nextafter(test.below, -math.inf)


def _same_reading(one: ConditionConfig, other: ConditionConfig) -> bool:
    return bool(one.channel or one.ion) and (one.channel, one.ion) == (other.channel, other.ion)


def _contradict(one: ConditionConfig, other: ConditionConfig) -> bool:
    return _same_reading(one, other) and _accepted_range(one)[1] < _accepted_range(other)[0]


def _implies(narrow: ConditionConfig, wide: ConditionConfig) -> bool:
    """Return whether `wide` holds whenever `narrow` does."""
    if wide.channel or wide.ion:
        (low, high), (lowest, highest) = _accepted_range(narrow), _accepted_range(wide)
        if not (_same_reading(narrow, wide) and lowest <= low and high <= highest):
            return False
    if wide.every_s and wide.duration_s:
        if not (narrow.every_s and narrow.duration_s) or narrow.every_s % wide.every_s:
            return False
        return (narrow.start_s - wide.start_s) % wide.every_s + narrow.duration_s <= wide.duration_s
    return not wide.is_empty
