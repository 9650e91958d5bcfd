"""Passes the modes that were set with `ptrstream mark` to the engine, as a channel of the spectra."""

import dataclasses
import sqlite3
from collections.abc import Callable

from ptrstream.config.sections.modes import MARK_PREFIX
from ptrstream.model import Spectrum
from ptrstream.store import marks, outside


class MarkChannel:
    """Looks up the manual mark of each spectrum in the store."""

    def __init__(self, connection: sqlite3.Connection, on_status: Callable[[str], None]) -> None:
        self._connection = connection
        self._on_status = on_status
        self._channels: dict[str, float] = {}

    def apply(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum, with the channel of the mark that covers its time, if there is one."""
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
                self._on_status(f"Spectra are {what}, from {spectrum.run}, spectrum {spectrum.seq}")
        self._channels = channels
        if not channels:
            return spectrum
        return dataclasses.replace(spectrum, channels={**spectrum.channels, **channels})
