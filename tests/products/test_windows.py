import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.products.windows import cut_windows
from ptrstream.sinks.delivery.feeds import WindowFeed, fill_batch
from ptrstream.store.delivery.record import DeliveryRecord, Span
from ptrstream.store.writer import Store
from tests.support.results import METHOD, START_NS, method_of, result_of

PERIOD_NS = 10 * 10**9
OTHER_METHOD = method_of("toluene")


def described(window):
    start_s, end_s = ((time_ns - START_NS) / 1e9 for time_ns in (window.start_ns, window.end_ns))
    return start_s, end_s, window.is_first, [result.seq for result in window.results]


def test_a_window_ends_with_its_period_its_mode_or_its_method():
    results = [result_of(8), result_of(9), result_of(10), result_of(11, mode="zero")]
    results += [result_of(12, OTHER_METHOD, mode="zero"), result_of(35)]
    assert list(map(described, cut_windows(results, PERIOD_NS))) == [
        (0, 10, True, [8, 9]),
        (10, 20, True, [10]),
        (10, 20, False, [11]),
        (10, 20, False, [12]),
        (30, 40, True, [35]),
    ]


@settings(max_examples=15, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 12), st.booleans(), st.booleans()), min_size=1, max_size=20))
def test_a_sink_finds_the_same_windows_in_the_store(steps):
    results, second, found = [], 0, []
    for step_s, is_zero, is_other in steps:
        second += step_s
        method = OTHER_METHOD if is_other else METHOD
        results.append(result_of(second, method, mode="zero" if is_zero else "ambient"))

    def encode(window):
        found.append(described(window))
        return b""

    with tempfile.TemporaryDirectory() as folder:
        with Store(Path(folder)) as store:
            for result in results:
                store.add_result(result)
        with DeliveryRecord(Path(folder), "a sink") as delivery:
            fill_batch(delivery, WindowFeed(delivery, encode, PERIOD_NS), Span(1, len(results)), 1)
    assert found == list(map(described, cut_windows(results, PERIOD_NS)))
