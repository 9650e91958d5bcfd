"""When the sinks are woken after items have been stored."""

import asyncio
import threading
from types import SimpleNamespace

from ptrstream.daemon import pipeline
from ptrstream.daemon.engine_thread import EngineThread
from ptrstream.daemon.receiver import ReceivedItem
from ptrstream.model import Event
from tests.daemon.station import FakeSource


def stored_at_each_wake(count, before_storing=lambda number, woken: None):
    """Queue `count` items at once, and return how many were stored at each wake of the sinks."""
    stored, wakes, woken = [], [], threading.Event()

    def process(item, *_):
        before_storing(len(stored), woken)
        stored.append(item)
        return True

    def wake():
        wakes.append(len(stored))
        woken.set()

    async def run():
        thread = EngineThread()
        recorder = SimpleNamespace(process=process, has_unsaved_record=False, flush=lambda: True)
        services = SimpleNamespace(wake=wake, add_outside_channels=None)
        line = pipeline.Pipeline(thread, recorder, None, services, FakeSource(replayable=False))
        room = asyncio.Semaphore(0)
        for number in range(count):
            line.queue.put_nowait(ReceivedItem(Event("note", number, ""), None, room))
        running = asyncio.create_task(line.run())
        for _ in range(count):
            await asyncio.wait_for(room.acquire(), 60)
        running.cancel()
        await thread.end_with(lambda: None)

    asyncio.run(run())
    return wakes


def test_items_that_came_together_go_out_together(monkeypatch):
    monkeypatch.setattr(pipeline, "_WAKE_DELAY_S", 600)
    assert stored_at_each_wake(3) == [3]


def test_a_slow_item_does_not_hold_back_the_one_before():
    assert stored_at_each_wake(2, lambda number, woken: number and woken.wait(30)) == [1, 2]
