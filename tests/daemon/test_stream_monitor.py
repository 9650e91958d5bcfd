import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.daemon.stream_monitor import StreamMonitor
from ptrstream.model import NO_FLAGS, Flag, Spectrum
from tests.support.results import START_NS


def events_of(rows, *, restarts=False):
    """(row, type) of each event. A row may have `t` in seconds, `duration`, `samples`, `co`, `off`."""
    monitor, found = StreamMonitor(), []
    for seq, row in enumerate(rows):
        samples = np.zeros(row.get("samples", 4), np.float32)
        time_ns = START_NS + round(row.get("t", seq) * 1e9)
        spectrum = Spectrum(
            "a", seq, time_ns, row.get("duration", 1.0), samples, channels={"CO": row.get("co", 1)}
        )
        events = monitor.update(spectrum, Flag.NO_REAGENT if row.get("off") else NO_FLAGS)
        found += [(seq, event.data.get("state", event.type)) for event in events]
        if restarts:
            monitor = StreamMonitor.from_json(monitor.to_json())
    return found


def at(*times_s, **row):
    return [{"t": time_s, **row} for time_s in times_s]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (at(0, 1.2, 1.9, 3.1, 4), []),
        (at(0, 0.1, 0.5, 0.51, 0.52, duration=0.1), []),
        (at(0, 1, 2, 4, 5, 6, 60, 70, 71), [(3, "time_gap"), (6, "time_gap"), (7, "time_gap")]),
        (at(0, 10, 20, 30, 40, 50, 100), [(1, "time_gap"), (6, "time_gap")]),
        (at(0, 1, -3600, -3599, -3598), [(2, "clock_back")]),
        (at(0, 1, 1, 1, 1, 2), [(2, "clock_back")]),
        (at(0, 1, 2) + at(3, 13, 23, 33, duration=10), [(5, "rate_changed")]),
        (at(0, 10, duration=10) + at(20, 21, 22, 23), [(4, "rate_changed")]),
        ([{}, {"samples": 8}, {"samples": 8}], [(1, "length_changed")]),
        (
            [{}, {"co": math.nan}] * 9 + [{}] * 60 + [{"co": math.inf}],
            [(1, "channels_nan"), (78, "channels_nan")],
        ),
        ([{}, {"off": 1}] * 4 + [{}] * 5, [(1, "off"), (10, "on")]),
    ],
)
def test_each_change_is_reported_once(rows, expected):
    assert events_of(rows) == expected


ROW = st.fixed_dictionaries(
    {},
    optional={
        "t": st.integers(-5, 30),
        "duration": st.sampled_from([0.1, 5.0]),
        "samples": st.just(8),
        "co": st.just(math.nan),
        "off": st.booleans(),
    },
)


@given(st.lists(ROW, max_size=20))
def test_restarts_change_no_event(rows):
    assert events_of(rows, restarts=True) == events_of(rows)
