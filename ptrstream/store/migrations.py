"""The store's format. Version N is what the first N migrations make; a released one never changes."""

from ptrstream.store import alarms, checkpoints, delivery, final, marks, outside, records
from ptrstream.store.history import summaries as history

_1_THE_LOG = (
    # A Method as JSON. Results refer to it, so each knows the settings that made it.
    """CREATE TABLE methods (
        id INTEGER PRIMARY KEY,
        sha256 BLOB NOT NULL UNIQUE,
        json TEXT NOT NULL
    )""",
    # A JSON list of names, for the values in results.instrument or results.channels.
    """CREATE TABLE name_sets (
        id INTEGER PRIMARY KEY,
        sha256 BLOB NOT NULL UNIQUE,
        json TEXT NOT NULL
    )""",
    # The parts of the config that bear on results, and the peak list, as JSON and without secrets.
    """CREATE TABLE settings (
        id INTEGER PRIMARY KEY,
        sha256 BLOB NOT NULL UNIQUE,
        json TEXT NOT NULL
    )""",
    # A Quality. AUTOINCREMENT: readers remember ids, and retention deletes what no result refers to.
    """CREATE TABLE qualities (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        sha256 BLOB NOT NULL UNIQUE,
        zero_ns INTEGER,
        calibration_ns INTEGER,
        sensitivity BLOB NOT NULL,
        origin BLOB NOT NULL,
        accuracy BLOB NOT NULL,
        background_ppb BLOB NOT NULL,
        lod_ppb BLOB NOT NULL,
        lod_counting_ppb BLOB NOT NULL
    )""",
    # AUTOINCREMENT: sinks hold ids, so an id is never used again, even after a deletion.
    # The blobs come last, so that a scan of times, modes and flags does not page through them.
    """CREATE TABLE results (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time_ns INTEGER NOT NULL,
        run TEXT NOT NULL,
        seq INTEGER NOT NULL,
        duration_s REAL,
        mode TEXT NOT NULL,
        flags INTEGER NOT NULL,
        cal_a REAL,
        cal_b REAL,
        cal_exponent REAL,
        cal_residual_ppm REAL,
        method_id INTEGER NOT NULL REFERENCES methods,
        quality_id INTEGER REFERENCES qualities,
        settings_id INTEGER REFERENCES settings,
        instrument_names_id INTEGER NOT NULL REFERENCES name_sets,
        channel_names_id INTEGER NOT NULL REFERENCES name_sets,
        instrument BLOB NOT NULL,
        channels BLOB NOT NULL,
        reagent_cps BLOB NOT NULL,
        reagent_cps_err BLOB NOT NULL,
        ppb BLOB NOT NULL,
        ppb_err BLOB NOT NULL,
        cps BLOB NOT NULL,
        cps_err BLOB NOT NULL,
        ion_flags BLOB NOT NULL
    )""",
    # All three identify a spectrum: a clock may step back, and a sender may count from 0 again.
    "CREATE UNIQUE INDEX results_by_time ON results (time_ns, run, seq)",
    "CREATE INDEX results_by_quality ON results (quality_id, time_ns)",
    """CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time_ns INTEGER NOT NULL,
        type TEXT NOT NULL,
        message TEXT NOT NULL,
        data TEXT NOT NULL,
        result_id INTEGER REFERENCES results ON DELETE SET NULL
    )""",
    "CREATE INDEX events_by_time ON events (time_ns, type)",
    "CREATE INDEX events_by_result ON events (result_id)",
)

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        *_1_THE_LOG,
        *checkpoints.SCHEMA,
        *delivery.SCHEMA,
        *outside.SCHEMA,
        *records.SCHEMA,
        *marks.SCHEMA,
        *alarms.SCHEMA,
        *history.SCHEMA,
        *final.SCHEMA,
    ),
)
