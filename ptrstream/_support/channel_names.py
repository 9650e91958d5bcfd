"""Find the channel that a user means."""

import re
from collections.abc import Iterable

from ptrstream._support.notices import Notices


def letters(name: str) -> str:
    """Return only the letters and digits of `name`, in lower case."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def match_channel(wanted: str, names: Iterable[str]) -> str | None:
    """Return the one channel that `wanted` means, ignoring letter case, spacing and a missing unit."""
    names = list(names)
    if wanted in names:
        return wanted
    for key in (letters, lambda name: letters(name.partition("[")[0])):
        same = [name for name in names if key(name) == letters(wanted)]
        if len(same) == 1 and letters(wanted):
            return same[0]
    return None


def require_channel(wanted: str, key: str, names: Iterable[str], notices: Notices) -> str:
    """Like `match_channel`, but a missing channel gives a notice about `key`, and then reads as unknown."""
    found = match_channel(wanted, names)
    if found is None:
        hint = "`ptrstream inspect FILE` lists the channels"
        notices.add([f"{key} names the channel {wanted!r}, which the data do not have; {hint}"])
    return found or wanted
