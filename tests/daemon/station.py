"""A daemon in this process, on spectra that a test hands out."""

import asyncio
import contextlib
import sqlite3
import threading

from ptrstream import Config, StoreReader
from ptrstream.daemon import Daemon
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.store.database import FILE_NAME
from tests.support.servers import wait_for


class FakeSource:
    """A source over a list, which may grow. An item that is a function is called for the real one."""

    def __init__(self, items=(), replayable=True):
        self.items, self.replayable = list(items), replayable
        self.starts, self.acknowledged, self._next = [], [], 0

    async def stream(self, position=None):
        self.starts.append(position)
        self._next = int(position or 0) if self.replayable else 0
        while True:
            if self._next == len(self.items):
                await asyncio.sleep(0.01)
                continue
            item = self.items[self._next]
            self._next += 1
            yield item() if callable(item) else item

    def position(self):
        return str(self._next)

    def acknowledge(self, position):
        self.acknowledged.append(position)


class Station:
    """Runs the daemon on a thread for the length of a ``with``."""

    def __init__(self, settings, source, files=None):
        self.events, self.results, self.status_lines = [], [], []
        self.daemon = Daemon(
            settings,
            source,
            settings.new_engine(),
            on_event=self.events.append,
            on_result=self.results.append,
            on_status=self.status_lines.append,
            files=files,
        )
        self._stop = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))

    async def _run(self):
        stop = asyncio.Event()
        running = asyncio.create_task(self.daemon.run(stop))
        await asyncio.to_thread(self._stop.wait)
        stop.set()
        await running

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def until_stored(self, seq):
        wait_for(lambda: self.results and self.results[-1].seq == seq, f"spectrum {seq}")

    def wait_for_event(self, kind, times=1):
        return wait_for(lambda: self.events_of(kind)[times - 1 :], kind)[0]

    def events_of(self, kind):
        return [event for event in self.events if event.type == kind]


def settings_for(folder, store=(), **sections):
    return DaemonSettings(Config.model_validate({"store": {"path": folder, **dict(store)}, **sections}))


def contents(folder):
    with StoreReader(folder) as reader:
        return list(reader.results()), list(reader.events())


def sql(folder, query):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as connection:
        return connection.execute(query).fetchall()
