"""Find the ions and channels that a user names, and word a message for those that were never found."""

import re
from collections.abc import Iterable

from ptrstream._support.channel_names import match_channel
from ptrstream.model import Method, Result
from ptrstream.products.subset import choose_ions

_NAMES_SHOWN = 8
_MAX_CACHED = 64


def split_list(text: str) -> list[str]:
    """Split a list at its commas, but not at one between digits as in ``1,3-butadiene``."""
    return [part.strip() for part in re.split(r"(?<!\d),|,(?!\d)", text) if part.strip()]


def find_ions(text: str, method: Method) -> list[int]:
    """Return the positions of the ions that have this name or formula."""
    return choose_ions([text], method, lambda _: None)


def missing_messages(what: str, missing: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """Return a list with one message that names all that is `missing`, or an empty list."""
    if not (missing := list(missing)):
        return []
    hint = f"; there are {_first_names(known)}" if (known := list(known)) else ""
    return [f"{what}: the data in this range have no {_first_names(missing)}{hint}"]


def _first_names(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(repr(name[:60]) for name in names[:_NAMES_SHOWN]) + more


class NamedChannels:
    """Reads channels, and derived state such as ``e_n_td``, by the names that a user typed."""

    def __init__(self, wanted: Iterable[str]) -> None:
        self.wanted = tuple(dict.fromkeys(wanted))
        self.found: dict[str, str] = {}
        """The full name of each wanted channel that some result has had."""
        self._matches: dict[tuple[str, ...], dict[str, str]] = {}

    def read(self, result: Result) -> dict[str, float]:
        """Return the values of the wanted channels that `result` has, by the names that the user typed."""
        if not self.wanted:
            return {}
        values = {**result.instrument, **result.channels}
        names = tuple(values)
        if names not in self._matches:
            if len(self._matches) >= _MAX_CACHED:
                self._matches.clear()
            pairs = ((text, match_channel(text, names)) for text in self.wanted)
            self._matches[names] = {text: name for text, name in pairs if name is not None}
            self.found |= self._matches[names]
        return {text: values[name] for text, name in self._matches[names].items()}

    def missing_messages(self, what: str) -> list[str]:
        """Return a message if some wanted channel was in no result. `what` says where it was named."""
        known = dict.fromkeys(name for names in self._matches for name in reversed(names))
        return missing_messages(what, (text for text in self.wanted if text not in self.found), known)
