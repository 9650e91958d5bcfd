import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.campaign.report.time_bins import MAX_BINS, TimeBins

TIMES = st.integers(0, 10**15)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(TIMES, st.floats(-1e6, 1e6)), min_size=1))
def test_doubling_keeps_each_value_in_its_period(points):
    bins = TimeBins(0, 10**9)
    for time_ns, value in points:
        bins.add("x", time_ns, value)
    filled = bins.bins_of("x")
    assert sum(one.count for one in filled.values()) == len(points)
    assert max(filled) < MAX_BINS
    for index, one in filled.items():
        own = [value for time_ns, value in points if time_ns // bins.bin_ns == index]
        assert (one.low, one.high) == (min(own), max(own))
        assert one.mean == pytest.approx(sum(own) / len(own), abs=1e-6)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(TIMES, st.integers(1, 10**14))
def test_a_span_is_shared_out_whole(start_ns, length_ns):
    bins = TimeBins(0, 10**9)
    bins.add_span("x", start_ns, start_ns + length_ns)
    assert bins.whole("x").total == pytest.approx(length_ns * 1e-9)
    assert bins.whole("x").high <= bins.bin_ns * 1.000001e-9
