"""A store with running sinks, and no engine."""

import asyncio
import contextlib
import sqlite3
import time

from ptrstream.config import Config
from ptrstream.model import Event
from ptrstream.sinks.registry import create_tasks
from ptrstream.store.database import store_file
from ptrstream.store.writer import Store
from tests.support.servers import wait_for


def config_of(folder, **sections):
    return Config.model_validate({"store": {"path": str(folder)}, **sections})


def alarm(number, state="raised", severity="warning", age_s=0, message=None, **data):
    data = {"id": f"a{number}", "rule": "benzene", "state": state, "severity": severity, "late": False} | data
    return Event("alarm", time.time_ns() - age_s * 10**9, message or f"alarm {number} is {state}", data)


def plume(number, ions=("benzene", "toluene"), **data):
    values = {"unit": "ppb", "background": 0.5, "peak": 8.5, "enhancement": 8.0, "area": 40.0, "ratio": None}
    times = {"start": "2024-06-01T12:00:00.000000Z", "end": "2024-06-01T12:00:30.500000Z"}
    data = {"id": f"p{number}", "mode": "ambient", "ions": dict.fromkeys(ions, values)} | times | data
    return Event("plume", time.time_ns(), f"plume {number}", data)


class RunningSinks:
    """Runs the sinks of a config for the length of an ``async with``. `targets` are [[influxdb]] sections."""

    def __init__(self, folder, *targets, **sections):
        self.events = []
        self.store = Store(folder)
        config = config_of(folder, influxdb=targets, **sections)
        self._sink_tasks = create_tasks(config, self._report)
        self.names = [task.name for task in self._sink_tasks]

    async def _report(self, event):
        self.events.append(event)
        self.store.add_event(event)
        self.add([])

    def add_events(self, *events):
        for event in events:
            self.store.add_event(event)
        self.add([])

    def add(self, results):
        for result in results:
            self.store.add_result(result)
        for task in self._sink_tasks:
            task.wake()

    async def __aenter__(self):
        self._tasks = [asyncio.create_task(task.run()) for task in self._sink_tasks]
        return self

    async def __aexit__(self, *_):
        for task in self._sink_tasks:
            task.finish()
        await asyncio.gather(*self._tasks)
        self.store.close()


def deliver(folder, target, results):
    """Give `results` one chance to reach `target`, and return the events."""

    async def scenario():
        async with RunningSinks(folder, target) as following:
            following.add(results)
        return following.events

    return asyncio.run(scenario())


def ask(folder, question, *arguments):
    """Call a function of `store.delivery` on the store in `folder`."""
    with contextlib.closing(sqlite3.connect(store_file(folder))) as connection:
        return question(connection, *arguments)


async def until(condition):
    await asyncio.to_thread(wait_for, condition, "the sink")
