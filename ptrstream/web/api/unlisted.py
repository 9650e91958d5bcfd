"""The route ``unlisted``, which gives the ions that were found and are not on the peak list."""

import itertools

from ptrstream.extract.unlisted.log import EVENT_TYPE
from ptrstream.extract.unlisted.reported import still_unlisted
from ptrstream.store.database import Connection
from ptrstream.store.queries.events import latest_events
from ptrstream.store.queries.results import current_peak_lists
from ptrstream.web.api.json_text import JsonObject, milliseconds

_MAX_EVENTS = 500
_MAX_IONS = 200


def unlisted(connection: Connection) -> JsonObject:
    """Answer with the newest unlisted ions, and whether there may be more."""
    events, more_events = latest_events(connection, [EVENT_TYPE], _MAX_EVENTS)
    found = list(itertools.islice(still_unlisted(events, current_peak_lists(connection)), _MAX_IONS + 1))
    ions = [
        {
            **ion.data,
            "time_ms": milliseconds(ion.time_ns),
            "chemistry": ion.chemistry,
            "row": ion.peak_list_row(),
        }
        for ion in found[:_MAX_IONS]
    ]
    return {"ions": ions, "more": len(found) > _MAX_IONS or more_events or len(events) == _MAX_EVENTS}
