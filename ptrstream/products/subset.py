"""Choose the ions and channels that a user has named."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from ptrstream._support.channel_names import match_channel
from ptrstream.chem.formula import parse_ion
from ptrstream.model import CHEMISTRY_MARK, InputError, Method

_NAMES_IN_NOTICE = 10


def choose_ions(wanted: Sequence[str], method: Method, notice: Callable[[str], None]) -> list[int]:
    """Return the positions in ``method.ions`` of the ions that `wanted` gives by name or formula.

    The positions are in rising order. If some ions are not found, `notice` gets a message that names them.
    """
    exact: dict[str, list[int]] = {}
    any_case: dict[str, list[int]] = {}
    for position, ion in enumerate(method.ions):
        for key in {ion.name, ion.ion or ion.name}:
            exact.setdefault(key, []).append(position)
        any_case.setdefault(ion.name.casefold(), []).append(position)
    found = {
        text: exact.get(text) or any_case.get(text.casefold()) or exact.get(_in_hill_order(text), [])
        for text in wanted
    }
    # Each reagent ion has its own list, which need not hold the ions of the others.
    chemistry = method.basis.chemistry.casefold() if method.basis else ""
    expected = [text for text in found if text.casefold().partition(CHEMISTRY_MARK)[2] == chemistry]
    if missing := [repr(text) for text in expected if not found[text]]:
        more = f" and {len(missing) - _NAMES_IN_NOTICE} more" if len(missing) > _NAMES_IN_NOTICE else ""
        notice(f"is to get ions that are not in the peak list: {', '.join(missing[:_NAMES_IN_NOTICE])}{more}")
    return sorted({position for positions in found.values() for position in positions})


def choose_channels(
    wanted: tuple[str, ...], channels: Mapping[str, float], notice: Callable[[str], None]
) -> dict[str, float]:
    """Return the values of the `wanted` channels, by their full names. `notice` hears of missing ones."""
    found = _full_names(wanted, tuple(channels))
    if missing := [repr(text) for text, name in found.items() if name is None]:
        notice(f"is to get channels that a spectrum lacks: {', '.join(missing[:_NAMES_IN_NOTICE])}")
    return {name: channels[name] for name in found.values() if name is not None}


@lru_cache(maxsize=64)
def _full_names(wanted: tuple[str, ...], names: tuple[str, ...]) -> Mapping[str, str | None]:
    return {text: match_channel(text, names) for text in wanted}


def _in_hill_order(text: str) -> str:
    """Write a formula as the peak list does. Other text stays as it is."""
    try:
        return parse_ion(text).text
    except InputError:
        return text
