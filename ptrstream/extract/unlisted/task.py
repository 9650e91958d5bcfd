"""The search for unlisted ions in one spectrum, as work that can be put off."""

from collections.abc import Callable
from typing import NamedTuple

from ptrstream.model import Event


class SearchTask(NamedTuple):
    """Any thread can run it, but looks must run in their order."""

    run: Callable[[], tuple[Event, ...]]
    held_bytes: int
    """Of the sums that wait with it. Most looks have none, and are no work."""


Later = Callable[[SearchTask], None]
