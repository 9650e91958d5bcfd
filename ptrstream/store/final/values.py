"""Read final values, which are stored beside the live ones. They count once their finalization is done."""

import dataclasses
import sqlite3
from collections.abc import Sequence

import numpy as np

from ptrstream.model import Flag, Method, Quality, Result
from ptrstream.store.rows import named_values

OF_RESULT = """SELECT * FROM finals WHERE result_id = ?
    AND (SELECT state FROM finalizations WHERE id = finalization_id) = 'done'
    ORDER BY finalization_id DESC LIMIT 1"""
"""Selects the newest final values of one result."""
DONE_DURING = "SELECT count(*) FROM finalizations WHERE state = 'done' AND last_ns >= ? AND first_ns < ?"
"""Counts the finished finalizations that overlap a period, given by its start and end."""


def with_final_values(
    live: Result, row: sqlite3.Row, method: Method, quality: Quality | None, instrument_names: Sequence[str]
) -> Result:
    """Return the `live` result with the values of its row in the table ``finals``."""
    ppb, ppb_err, cps, cps_err = (
        np.frombuffer(row[name], "<f4").astype(np.float32)
        for name in ("ppb", "ppb_err", "compound_cps", "compound_cps_err")
    )
    listed, ion_flags = ppb.size - cps.size, row["ion_flags"]
    return dataclasses.replace(
        live,
        mode=row["mode"],
        flags=Flag(row["flags"]),
        method=method,
        quality=quality,
        cps=np.concatenate([live.cps[:listed], cps]),
        cps_err=np.concatenate([live.cps_err[:listed], cps_err]),
        ppb=ppb,
        ppb_err=ppb_err,
        ion_flags=live.ion_flags if ion_flags is None else np.frombuffer(ion_flags, "<u4").astype(np.uint32),
        instrument=named_values(instrument_names, row["instrument"]),
    )
