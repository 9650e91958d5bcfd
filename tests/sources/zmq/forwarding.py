"""A forwarder and a reader of sources on one event loop."""

import asyncio
import contextlib

from ptrstream.config import Config
from ptrstream.formats.files import open_file
from ptrstream.model import Event
from ptrstream.sources import open_source
from ptrstream.sources.zmq.forwarder import Forwarder
from ptrstream.sources.zmq.guard import Listener
from tests.support.instrument_files import START_S, TofDaq, facts

ANY_PORT = "tcp://127.0.0.1:*"


def run(main):
    asyncio.run(asyncio.wait_for(main(), 90))


def write(folder, files=1, count=30, **options):
    """Finished files. Returns the facts of their spectra, as a batch run reads them."""
    wanted = []
    for number in range(files):
        path = folder / f"{number}.h5"
        with TofDaq(path, start_s=START_S + number * count, **options) as writer:
            writer.append(count)
        with open_file(path) as file:
            wanted += map(facts, file)
    return wanted


@contextlib.asynccontextmanager
async def forwarding(folder, address=ANY_PORT, keys=None, state=None):
    log, stop = [], asyncio.Event()
    state = state or folder.with_name(f"{folder.name}-state")
    forwarder = Forwarder(folder, state, Listener(address, keys), lambda event: log.append(event.message))
    forwarder.log = log
    running = asyncio.create_task(forwarder.run(stop))
    try:
        yield forwarder
    finally:
        stop.set()
        await running


class Reader:
    def __init__(self, address, position=None, kind="forward", **settings):
        self.source = open_source(Config(source={"kind": kind, "address": address, **settings}))
        self.stream = self.source.stream(position)
        self.spectra, self.events = [], []

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.stream.aclose()

    async def next(self):
        item = await anext(self.stream)
        if isinstance(item, Event):
            self.events.append(item)
        else:
            self.spectra.append(facts(item))
        return item

    async def until(self, count):
        while len(self.spectra) < count:
            await self.next()
        return self.spectra

    def reported(self, words):
        return sum(words in event.message for event in self.events)
