"""Find what a user names, and keep track of what was never found."""

import re
from collections.abc import Iterable

from ptrstream._support.channel_names import match_channel
from ptrstream.model import Method, Result
from ptrstream.products.subset import choose_ions

_SHOWN = 8
_REMEMBERED = 64


def split_list(text: str) -> list[str]:
    """At commas, but not that in ``1,3-butadiene``."""
    return [part.strip() for part in re.split(r"(?<!\d),|,(?!\d)", text) if part.strip()]


def find_ions(text: str, method: Method) -> list[int]:
    """By name or formula."""
    return choose_ions([text], method, lambda _: None)


def lacking(what: str, missing: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """A message if anything is missing."""
    if not (missing := list(missing)):
        return []
    hint = f"; there are {_some(known)}" if (known := list(known)) else ""
    return [f"{what}: the data in this range have no {_some(missing)}{hint}"]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(repr(name[:60]) for name in names[:_SHOWN]) + more


class Channels:
    """Reads channels, and derived state such as ``e_n_td``, by the names that a user typed."""

    def __init__(self, wanted: Iterable[str]) -> None:
        self.wanted = tuple(dict.fromkeys(wanted))
        self.found: dict[str, str] = {}
        """The full name of each that the data have had."""
        self._matches: dict[tuple[str, ...], dict[str, str]] = {}

    def read(self, result: Result) -> dict[str, float]:
        if not self.wanted:
            return {}
        values = {**result.instrument, **result.channels}
        names = tuple(values)
        if names not in self._matches:
            if len(self._matches) >= _REMEMBERED:
                self._matches.clear()
            pairs = ((text, match_channel(text, names)) for text in self.wanted)
            self._matches[names] = {text: name for text, name in pairs if name is not None}
            self.found |= self._matches[names]
        return {text: values[name] for text, name in self._matches[names].items()}

    def lacking(self, what: str) -> list[str]:
        known = dict.fromkeys(name for names in self._matches for name in reversed(names))
        return lacking(what, (text for text in self.wanted if text not in self.found), known)
