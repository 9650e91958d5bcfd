"""Finds where a restarted daemon carries on, and restores what its engine had learnt."""

import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ptrstream.engine import Engine, load_state, restore_records
from ptrstream.model import Event
from ptrstream.store import checkpoints, records
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import as_store_error, connect
from ptrstream.store.queries.events import count_source_events

_REMEMBERED_EVENTS = 10_000


class ResumePoint(NamedTuple):
    """Where to carry on, and what the recorder must know to do so."""

    stream_position: StreamPosition
    stored_events: Counter[tuple[str, str]]
    """The events after `stream_position`, counted by type and message. A replay brings them again, with
    other times, and they must not be stored twice."""
    event: Event | None
    """Says why this is not an exact continuation. None if it is."""
    records_at: int | None
    """The id of the result at which the engine is to start, and to get its zeros and calibrations. 0
    stands for the first spectrum that comes. None means that the engine has them already."""


def resume(file: Path, engine: Engine, source: str, replayable: bool) -> ResumePoint:
    """Find where to carry on, and give `engine` the state of the last checkpoint if that is still valid.

    Args:
        file: The store's database.
        engine: A new engine.
        source: The identity of the source, from `DaemonSettings.source_identity`.
        replayable: Whether the source can give old spectra again, as files can and a stream cannot.
    """
    with as_store_error(file), closing(connect(file, write=False)) as connection:
        saved = checkpoints.read_position(connection)
        latest = None if replayable else checkpoints.read_position(connection, latest=True)
        last_record_id = records.last_result_id(connection)
        cause = message = ""
        records_at = None
        if saved is not None and saved.source != source:
            saved, cause = None, "source"
            message = "the source has changed: it is read from its start, and what is stored already stays"
        elif saved is not None:
            has_newer_record = last_record_id > saved.result_id
            state = checkpoints.read_state(connection, file)
            if state is None:
                cause, message = "state", "the engine's saved state is missing or damaged"
            elif has_newer_record and not replayable:
                # The spectra of that zero or calibration do not come again, so the state would never get it.
                cause = "state"
                message = "the engine's saved state is older than the last zero or calibration"
            elif not load_state(engine, state):
                cause, message = "settings", "the settings, the peak list or the program have changed"
            if cause:
                message += ": carrying on from the same place, and learning the mass axis and peaks afresh"
                if has_newer_record and replayable:
                    # The checkpoint may lie within that zero, which the replay could then not make again.
                    records_at = last_record_id
                elif saved.position is not None:
                    restore_records(engine, records.latest(connection))
        if saved is None or saved.position is None:
            records_at = 0
        if latest is not None and latest.source == source:
            saved = latest
        start = saved or StreamPosition(source)
        limit = _REMEMBERED_EVENTS if replayable else 0
        stored_events = count_source_events(connection, start.event_id, limit)
    event = Event("resumed", time.time_ns(), message, {"changed": cause}) if cause else None
    return ResumePoint(start, stored_events, event, records_at)
