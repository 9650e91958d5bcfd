"""The routes of the JSON API."""

import asyncio
import contextlib
import functools
import json
import sqlite3
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from ptrstream.status import Monitor
from ptrstream.store import alarms
from ptrstream.store.database import connect, naming_errors, store_file
from ptrstream.web.api import download as api_csv
from ptrstream.web.api import pools as api_lanes
from ptrstream.web.api import spectrum as api_spectrum
from ptrstream.web.api import state as api_state
from ptrstream.web.api import traces as api_traces
from ptrstream.web.api import unlisted as api_unlisted
from ptrstream.web.api.json_text import Answer
from ptrstream.web.api.live import Live
from ptrstream.web.api.pools import Lane, read, sending, unavailable
from ptrstream.web.api.query import Query, refuse

PREFIX = "/api/v1/"
MOST_REQUESTS = 16
MOST_DOWNLOADS = 2
_T = TypeVar("_T")


class Api:
    def __init__(self, monitor: Monitor, live: Live | None) -> None:
        self._monitor = monitor
        self._live = live
        self._file = store_file(monitor.config.store.path)
        # What says that data still come, or silences an alarm, must not queue behind a month of traces.
        self._updates = Lane("updates", MOST_REQUESTS)
        self._reads = Lane("requests", MOST_REQUESTS)
        self._downloads = Lane("downloads", MOST_DOWNLOADS)

    def add_routes(self, app: web.Application) -> None:
        monitor, reads, updates = self._monitor, self._reads, self._updates
        handlers: dict[str, Handler] = {
            "ions": self._reading(reads, (), lambda store, _: api_state.ions(store, monitor.config)),
            "traces": self._reading(reads, api_traces.PARAMETERS, api_traces.traces),
            "traces.csv": self._download,
            "track": self._reading(reads, api_traces.PARAMETERS, api_traces.track),
            "live": self._reading(
                updates,
                api_state.LIVE_PARAMETERS,
                lambda store, query: api_state.live(store, query, monitor.config, monitor.pulse()),
            ),
            "spectrum": self._spectrum,
            "events": self._reading(reads, api_state.EVENT_PARAMETERS, api_state.events),
            "unlisted": self._reading(reads, (), api_unlisted.unlisted),
            "alarms": self._reading(updates, (), lambda store, _: {"alarms": alarms.current(store)}),
            "health": self._health,
        }
        for name, handler in handlers.items():
            app.router.add_get(PREFIX + name, handler, allow_head=False)
        app.router.add_post(PREFIX + "alarms/acknowledge", self._acknowledge)
        app.on_cleanup.append(self._close)

    async def active_alarms(self) -> list[Answer] | None:
        """None if the store cannot tell."""
        with contextlib.suppress(web.HTTPServiceUnavailable), self._updates.place():
            return await self._updates.run(functools.partial(read, self._file, alarms.active))
        return None

    async def _close(self, _: web.Application) -> None:
        for lane in (self._updates, self._reads, self._downloads):
            lane.close()

    def _reading(
        self, lane: Lane, parameters: tuple[str, ...], work: Callable[[sqlite3.Connection, Query], Answer]
    ) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            query = Query(request, *parameters)
            with lane.place():
                return await lane.answer(request, lambda: read(self._file, lambda store: work(store, query)))

        return handle

    async def _health(self, request: web.Request) -> web.StreamResponse:
        Query(request)
        with self._updates.place():
            report = (await self._monitor.report()).plain()
            values: Answer = {"values": {}, "channels": {}}
            # A store that cannot be read is among the report's problems.
            with contextlib.suppress(web.HTTPServiceUnavailable):
                values = await self._updates.run(lambda: read(self._file, api_state.last_values))
            return await self._updates.answer(request, lambda: report | values)

    async def _spectrum(self, request: web.Request) -> web.StreamResponse:
        asked = api_spectrum.read_query(Query(request, *api_spectrum.PARAMETERS))
        with self._reads.place():
            try:
                async with asyncio.timeout(api_lanes.WORK_S):
                    view = await self._live.view(self._monitor.pulse().spectra or 0) if self._live else None
            except TimeoutError:
                raise unavailable("the engine is busy; ask again later") from None
            if view is None:
                raise web.HTTPNotFound(text="no spectrum with a mass axis has come yet\n")
            return await self._reads.answer(request, functools.partial(api_spectrum.spectrum, view, *asked))

    async def _acknowledge(self, request: web.Request) -> web.Response:
        Query(request)
        # No form on another site can send this type, and a script there would have to ask first.
        if request.content_type != "application/json":
            refuse("Content-Type", "must be application/json")
        try:
            body = json.loads(await request.read())
        except (ValueError, RecursionError):
            body = None
        if not (isinstance(body, dict) and isinstance(alarm_id := body.get("id"), str)):
            refuse("body", 'must be JSON such as {"id": "..."}')
        if not isinstance(by := body.get("by") or request.remote or "the page", str):
            refuse("by", "must be text")
        with self._updates.place():
            known = await self._updates.run(lambda: alarms.request_acknowledge(self._file, alarm_id, by))
        if not known:
            raise web.HTTPNotFound(text="there is no such alarm\n")
        return web.json_response({"id": alarm_id}, status=202)

    async def _download(self, request: web.Request) -> web.StreamResponse:
        query, lane = Query(request, *api_csv.PARAMETERS), self._downloads

        async def run(work: Callable[[], _T]) -> _T:
            return await lane.run(naming_errors(self._file)(work))

        with lane.place():
            connection = await run(lambda: connect(self._file, write=False))
            try:
                download = await run(lambda: api_csv.Download(connection, query))
                disposition = f'attachment; filename="{download.file_name}"'
                response = web.StreamResponse(headers={"Content-Disposition": disposition})
                response.content_type, response.charset = "text/csv", "utf-8"
                async with sending(request) as patience:
                    await response.prepare(request)
                    page: bytes | None = download.header()
                    while page is not None:
                        await response.write(page)
                        patience.reschedule(asyncio.get_running_loop().time() + api_lanes.SEND_S)
                        page = await run(download.page)
                    await response.write_eof()
                return response
            finally:
                lane.afterwards(connection.close)
