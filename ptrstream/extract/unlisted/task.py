"""The search for unlisted ions in one spectrum, as work that another thread can do later."""

from collections.abc import Callable
from typing import NamedTuple

from ptrstream.model import Event


class SearchTask(NamedTuple):
    """One spectrum's share of the search. Any thread can run it, but tasks must run in their order."""

    run: Callable[[], tuple[Event, ...]]
    held_bytes: int
    """The size of the sum spectra that wait with the task. Most tasks have none, and take no time."""
