"""The tables of the store, as a list of migrations.

A store of format N is what the first N migrations make. A migration that was released never changes, so
this file uses no constant of another. To change a table, append a migration to `MIGRATIONS`.
"""

_RESULTS = (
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

_CHECKPOINTS = (
    """CREATE TABLE checkpoint (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        slot INTEGER NOT NULL,
        state_sha256 BLOB NOT NULL,
        place TEXT NOT NULL
    )""",
    # For a source that cannot replay: the position after the last result, committed together with it.
    "CREATE TABLE latest_place (id INTEGER PRIMARY KEY CHECK (id = 1), place TEXT NOT NULL)",
)

_DELIVERY = (
    # Ids after head_id up to shown_id went out in an average whose period was still open.
    """CREATE TABLE sink_heads (
        sink TEXT NOT NULL,
        log TEXT NOT NULL,
        head_id INTEGER NOT NULL,
        shown_id INTEGER NOT NULL,
        period_ns INTEGER NOT NULL,
        PRIMARY KEY (sink, log)
    ) WITHOUT ROWID""",
    # Spans never overlap.
    # `refusal` is the sink's answer to a span that is set aside. It is NULL for backlog.
    """CREATE TABLE sink_spans (
        sink TEXT NOT NULL,
        log TEXT NOT NULL,
        first_id INTEGER NOT NULL,
        last_id INTEGER NOT NULL,
        refusal TEXT,
        PRIMARY KEY (sink, log, first_id)
    ) WITHOUT ROWID""",
    "CREATE INDEX sink_spans_owed ON sink_spans (sink, log, first_id) WHERE refusal IS NULL",
)

_OUTSIDE = (
    # A NULL value is a reading that says "unknown".
    """CREATE TABLE outside_readings (
        channel TEXT NOT NULL,
        time_ns INTEGER NOT NULL,
        value REAL,
        heard_ns INTEGER NOT NULL,
        PRIMARY KEY (channel, time_ns)
    ) WITHOUT ROWID""",
)

_RECORDS = (
    # Refused calibrations are a kind of their own, so that no run of them pushes out the one in use.
    # result_id stays when that result is deleted: it is the record's position in the stream.
    """CREATE TABLE records (
        event_id INTEGER PRIMARY KEY REFERENCES events ON DELETE CASCADE,
        result_id INTEGER NOT NULL,
        time_ns INTEGER NOT NULL,
        kind TEXT NOT NULL
    )""",
    "CREATE INDEX records_by_time ON records (time_ns)",
)

_MARKS = (
    # A NULL end_ns is a mark that holds until it is ended.
    "CREATE TABLE marks (start_ns INTEGER PRIMARY KEY, end_ns INTEGER, mode TEXT NOT NULL)",
)

_ALARMS = (
    # time_ns, message and data are copied from the event that raised the alarm: retention may delete that.
    """CREATE TABLE alarms (
        id TEXT NOT NULL UNIQUE,
        time_ns INTEGER NOT NULL,
        message TEXT NOT NULL,
        data TEXT NOT NULL,
        acknowledged_ns INTEGER,
        acknowledged_by TEXT,
        cleared_ns INTEGER,
        listed INTEGER NOT NULL DEFAULT 1
    )""",
    "CREATE INDEX alarms_listed ON alarms (listed) WHERE listed = 1",
    "CREATE TABLE alarm_memory (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID",
)

# {0} is the length of a summary in s, and {1} the same in ns.
_DELETE_EMPTY_SUMMARIES = """DELETE FROM history
    WHERE span_s = {0} AND start_ns BETWEEN OLD.time_ns - {1} + 1 AND OLD.time_ns AND NOT EXISTS (
        SELECT 1 FROM results WHERE time_ns BETWEEN history.first_ns AND history.last_ns);"""

_HISTORY = (
    # `records` has a `summaries.RECORD` for each ion of the method. `flags` are those of the spectra.
    """CREATE TABLE history (
        id INTEGER PRIMARY KEY,
        span_s INTEGER NOT NULL,
        start_ns INTEGER NOT NULL,
        method_id INTEGER NOT NULL,
        mode TEXT NOT NULL,
        first_ns INTEGER NOT NULL,
        last_ns INTEGER NOT NULL,
        flags INTEGER NOT NULL,
        records BLOB NOT NULL,
        UNIQUE (span_s, start_ns, method_id, mode)
    )""",
    # Finished periods of one mode without a gap.
    """CREATE TABLE history_periods (
        result_id INTEGER PRIMARY KEY REFERENCES results ON DELETE CASCADE,
        mode TEXT NOT NULL,
        start_ns INTEGER NOT NULL,
        end_ns INTEGER NOT NULL
    )""",
    "CREATE INDEX history_periods_by_end ON history_periods (end_ns, start_ns, mode)",
    # The last result that is summarised, and the period that it is in.
    """CREATE TABLE history_head (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        result_id INTEGER NOT NULL,
        tracker TEXT NOT NULL
    )""",
    "CREATE INDEX slow_results ON results (time_ns) WHERE duration_s > 2.5",
    # A trigger, so that summaries are deleted with their last result, even if the page is switched off.
    "CREATE TRIGGER history_follows AFTER DELETE ON results BEGIN "
    + " ".join(_DELETE_EMPTY_SUMMARIES.format(span_s, span_s * 10**9) for span_s in (30, 300, 3600))
    + " END",
)

_FINAL = (
    # One run of `finalize`. Its times are those of its first and last result.
    """CREATE TABLE finalizations (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        made_ns INTEGER NOT NULL,
        first_ns INTEGER NOT NULL,
        last_ns INTEGER NOT NULL,
        settings_id INTEGER NOT NULL REFERENCES settings,
        state TEXT NOT NULL CHECK (state IN ('running', 'done', 'abandoned'))
    )""",
    # The rates of listed ions never change, so only those of compounds are here.
    # NULL ion_flags are the same as the live ones.
    """CREATE TABLE finals (
        id INTEGER PRIMARY KEY,
        result_id INTEGER NOT NULL REFERENCES results ON DELETE CASCADE,
        finalization_id INTEGER NOT NULL REFERENCES finalizations,
        method_id INTEGER NOT NULL REFERENCES methods,
        quality_id INTEGER REFERENCES qualities,
        instrument_names_id INTEGER NOT NULL REFERENCES name_sets,
        mode TEXT NOT NULL,
        flags INTEGER NOT NULL,
        instrument BLOB NOT NULL,
        compound_cps BLOB NOT NULL,
        compound_cps_err BLOB NOT NULL,
        ppb BLOB NOT NULL,
        ppb_err BLOB NOT NULL,
        ion_flags BLOB
    )""",
    "CREATE UNIQUE INDEX finals_by_result ON finals (result_id, finalization_id)",
    "CREATE INDEX finals_by_finalization ON finals (finalization_id)",
    "CREATE INDEX finals_by_quality ON finals (quality_id)",
    """CREATE TRIGGER finals_free_quality AFTER DELETE ON finals BEGIN
        DELETE FROM qualities WHERE id = OLD.quality_id
        AND NOT EXISTS (SELECT 1 FROM finals WHERE quality_id = OLD.quality_id)
        AND NOT EXISTS (SELECT 1 FROM results WHERE quality_id = OLD.quality_id);
    END""",
)


_FORMAT_1 = (
    *_RESULTS,
    *_CHECKPOINTS,
    *_DELIVERY,
    *_OUTSIDE,
    *_RECORDS,
    *_MARKS,
    *_ALARMS,
    *_HISTORY,
    *_FINAL,
)

MIGRATIONS: tuple[tuple[str, ...], ...] = (_FORMAT_1,)
