"""Which of a method's ions, and which channels, a sink is to get."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from ptrstream._support.channel_names import match_channel
from ptrstream.chem.formula import parse_ion
from ptrstream.model import CHEMISTRY_MARK, InputError, Method


def choose_ions(wanted: Sequence[str], method: Method, notice: Callable[[str], None]) -> list[int]:
    """The positions of the ions that `wanted` gives by name or formula, in the method's order."""
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for position, ion in enumerate(method.ions):
        for key in {ion.name, ion.ion or ion.name}:
            exact.setdefault(key, []).append(position)
        folded.setdefault(ion.name.casefold(), []).append(position)
    found = {
        text: exact.get(text) or folded.get(text.casefold()) or exact.get(_hill(text), []) for text in wanted
    }
    # Each reagent ion has its own list, which need not hold the ions of the others.
    chemistry = method.basis.chemistry.casefold() if method.basis else ""
    own = [text for text in found if text.casefold().partition(CHEMISTRY_MARK)[2] == chemistry]
    if missing := [repr(text) for text in own if not found[text]]:
        more = f" and {len(missing) - 10} more" if len(missing) > 10 else ""
        notice(f"is to get ions that are not in the peak list: {', '.join(missing[:10])}{more}")
    return sorted({position for positions in found.values() for position in positions})


def choose_channels(
    wanted: tuple[str, ...], channels: Mapping[str, float], notice: Callable[[str], None]
) -> dict[str, float]:
    found = _matches(wanted, tuple(channels))
    if missing := [repr(text) for text, name in found.items() if name is None]:
        notice(f"is to get channels that a spectrum lacks: {', '.join(missing[:10])}")
    return {name: channels[name] for name in found.values() if name is not None}


@lru_cache(maxsize=64)
def _matches(wanted: tuple[str, ...], names: tuple[str, ...]) -> Mapping[str, str | None]:
    return {text: match_channel(text, names) for text in wanted}


def _hill(text: str) -> str:
    try:
        return parse_ion(text).text
    except InputError:
        return text
