"""Manual marks reach the engine as a channel of the spectra whose time they cover."""

import dataclasses
import sqlite3
from collections.abc import Callable

from ptrstream.config.sections.modes import MARK_PREFIX
from ptrstream.model import Spectrum
from ptrstream.store import marks, outside


class Marking:
    def __init__(self, connection: sqlite3.Connection, say: Callable[[str], None]) -> None:
        self._connection = connection
        self._say = say
        self._channels: dict[str, float] = {}

    def apply(self, spectrum: Spectrum) -> Spectrum:
        # After a crash the engine must see what it saw before. Where the instrument's clock is ahead,
        # a mark or its end can cover spectra that were stored before it was set.
        stored = outside.channels_if_stored(self._connection, spectrum)
        if stored is not None:
            channels = {name: value for name, value in stored.items() if name.startswith(MARK_PREFIX)}
        else:
            mark = marks.at(self._connection, int(spectrum.time_ns))
            channels = {} if mark is None else {MARK_PREFIX + mark.mode: 1.0}
            if channels != self._channels:
                what = "no longer marked" if mark is None else f"marked as {mark.mode}"
                self._say(f"Spectra are {what}, from {spectrum.run}, spectrum {spectrum.seq}")
        self._channels = channels
        if not channels:
            return spectrum
        return dataclasses.replace(spectrum, channels={**spectrum.channels, **channels})
