"""A store with followers, and no engine."""

import asyncio
import contextlib
import sqlite3
import time

from ptrstream.config import Config
from ptrstream.model import Event
from ptrstream.sinks.configured import open_followers
from ptrstream.store.database import store_file
from ptrstream.store.log import Store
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


class Following:
    def __init__(self, folder, *targets, **sections):
        self.events = []
        self.store = Store(folder)
        config = config_of(folder, influxdb=targets, **sections)
        self._followers = open_followers(config, self._report)
        self.names = [follower.name for follower in self._followers]

    async def _report(self, event):
        self.events.append(event)
        self.store.add_event(event)
        self.add([])

    def tell(self, *events):
        for event in events:
            self.store.add_event(event)
        self.add([])

    def add(self, results):
        for result in results:
            self.store.add_result(result)
        for follower in self._followers:
            follower.wake()

    async def __aenter__(self):
        self._tasks = [asyncio.create_task(follower.run()) for follower in self._followers]
        return self

    async def __aexit__(self, *_):
        for follower in self._followers:
            follower.finish()
        await asyncio.gather(*self._tasks)
        self.store.close()


def deliver(folder, target, results):
    """Give `results` one chance to reach `target`, and return the events."""

    async def scenario():
        async with Following(folder, target) as following:
            following.add(results)
        return following.events

    return asyncio.run(scenario())


def ask(folder, question, *arguments):
    """What a function of `store.delivery` says."""
    with contextlib.closing(sqlite3.connect(store_file(folder))) as connection:
        return question(connection, *arguments)


async def until(condition):
    await asyncio.to_thread(wait_for, condition, "the sink")
