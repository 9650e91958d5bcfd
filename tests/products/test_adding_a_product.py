"""The product of docs/developing/adding-a-product.md, with the code taken from that page."""

import json

import pytest

from ptrstream.model import Flag
from ptrstream.sinks.delivery.feeds import fill_batch
from ptrstream.store.delivery.record import DeliveryRecord, Span
from ptrstream.store.writer import Store
from tests.sinks.how_to import code_blocks, modules_of
from tests.support.results import START_NS, result_of

PAGE = "adding-a-product.md"
_, FROM_A_STORE, LIVE = code_blocks(PAGE)


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    """The first half hour has three spectra that count. The second has only one."""
    with Store(tmp_path / "store") as store:
        for second, ppb in ((0, 1), (1, 3), (2, 5), (3, 99), (1800, 7)):
            store.add_result(result_of(second, ppb=[ppb, 2], flags=Flag.SETTLING if ppb == 99 else Flag(0)))
    monkeypatch.chdir(tmp_path)
    with modules_of(PAGE, tmp_path):
        yield tmp_path / "store"


def test_it_is_computed_from_a_store():
    rows = []
    exec(FROM_A_STORE, {"print": rows.append})
    assert rows == [(START_NS, "ambient", {"acetone": 2, "benzene": 0})]


def test_a_sink_gets_the_same_rows(store):
    with DeliveryRecord(store, "a sink") as delivery:
        exec(LIVE, names := {"delivery": delivery})
        [line] = fill_batch(delivery, names["feed"], Span(1, 5), 10_000).pieces
    assert json.loads(line) == {
        "start_ns": START_NS,
        "mode": "ambient",
        "std_ppb": {"acetone": 2, "benzene": 0},
    }
