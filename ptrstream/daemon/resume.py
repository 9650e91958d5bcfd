"""Where to carry on, and with what knowledge."""

import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ptrstream.engine import Engine, load_state, restore_records
from ptrstream.model import Event
from ptrstream.store import checkpoints, records
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import connect, naming_errors

_REMEMBERED_EVENTS = 10_000


class Start(NamedTuple):
    place: StreamPosition
    stored_events: Counter[tuple[str, str]]
    """By type and message: those after `place`, which a replay will bring again with other times."""
    change: Event | None
    """Why this is not an exact continuation."""
    records_at: int | None
    """None if the engine has its zeros and calibrations. Else the result at which it is to start and be
    given them, or 0 for the first spectrum that comes."""


def resume(file: Path, engine: Engine, source: str, replayable: bool) -> Start:
    """Give `engine` the state of the checkpoint in the store `file`, where that still holds."""
    with naming_errors(file), closing(connect(file, write=False)) as connection:
        place = checkpoints.read_place(connection)
        latest = None if replayable else checkpoints.read_place(connection, latest=True)
        cause = message = ""
        last_record, records_at = records.last_result_id(connection), None
        if place is not None and place.source != source:
            place, cause = None, "source"
            message = "the source has changed: it is read from its start, and what is stored already stays"
        elif place is not None:
            state = checkpoints.read_state(connection, file)
            if state is None:
                cause, message = "state", "the engine's saved state is missing or damaged"
            elif not replayable and last_record > place.result_id:
                # The spectra that made it do not come again, so the state would never learn of it.
                cause, message = (
                    "state",
                    "the engine's saved state is older than the last zero or calibration",
                )
            elif not load_state(engine, state):
                cause, message = "settings", "the settings, the peak list or the program have changed"
            if cause:
                message += ": carrying on from the same place, and learning the mass axis and peaks afresh"
                if replayable and last_record > place.result_id:
                    # The place may lie within that zero, which the replay could then not make again.
                    records_at = last_record
                elif place.position is not None:
                    restore_records(engine, records.latest(connection))
        if place is None or place.position is None:
            records_at = 0
        if latest is not None and latest.source == source:
            place = latest
        place = place or StreamPosition(source)
        found = connection.execute(
            "SELECT type, message FROM events WHERE result_id IS NULL AND id > ? ORDER BY id DESC LIMIT ?",
            (place.event_id, _REMEMBERED_EVENTS if replayable else 0),
        ).fetchall()
    change = Event("resumed", time.time_ns(), message, {"changed": cause}) if cause else None
    return Start(place, Counter((kind, text) for kind, text in found), change, records_at)
