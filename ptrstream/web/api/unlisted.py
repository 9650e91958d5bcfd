"""The ions that were reported as unlisted, less those that the list has gained since."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any

from ptrstream.extract.unlisted.log import TYPE
from ptrstream.model import Peak
from ptrstream.web.api.json_text import Answer, milliseconds
from ptrstream.web.api.query import Query
from ptrstream.web.api.state import current_lists

_MOST_EVENTS, _MOST_IONS = 500, 200


def unlisted(connection: sqlite3.Connection, _: Query) -> Answer:
    lists = current_lists(connection)
    found = connection.execute(
        "SELECT time_ns, data FROM events WHERE type = ? ORDER BY time_ns DESC, id DESC LIMIT ?",
        (TYPE, _MOST_EVENTS),
    ).fetchall()
    ions: list[Answer] = []
    for row in found:
        data = json.loads(row["data"])
        chemistry = data.get("chemistry", "")
        for ion in data["ions"]:
            # An engine that had to start afresh tells of the same ions again.
            again = any(
                other["chemistry"] == chemistry and abs(other["mz"] - ion["mz"]) < ion["reach_mz"]
                for other in ions
            )
            if again or _is_listed(ion, lists.get(chemistry, ())):
                continue
            if len(ions) == _MOST_IONS:
                return {"ions": ions, "more": True}
            when = {"time_ms": milliseconds(row["time_ns"]), "chemistry": chemistry}
            ions.append(ion | when | {"row": _row(ion)})
    return {"ions": ions, "more": len(found) == _MOST_EVENTS}


def _is_listed(ion: Mapping[str, Any], peaks: Sequence[Peak]) -> bool:
    reach = max(ion["reach_mz"], 1e-6 * ion["tolerance_ppm"] * ion["mz"])
    return any(
        (peak.low or 0.0) <= ion["mz"] <= (peak.high or 0.0)
        if peak.summed
        else abs(peak.mz - ion["mz"]) <= reach
        for peak in peaks
    )


def _row(ion: Mapping[str, Any]) -> str:
    """For a peak list with the columns name, ion and mz."""
    if not ion["candidates"]:
        return f"m{ion['mz']:.3f},,{ion['mz']:.4f}"
    best = ion["candidates"][0]
    return f"{best['ion']},{best['ion']},{best['mz']:.4f}"
