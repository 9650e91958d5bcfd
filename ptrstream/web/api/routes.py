"""The routes of the JSON API. A new one is a function that returns a dict, listed in `add_routes`."""

import asyncio
import contextlib
import functools
import json
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from ptrstream import actions
from ptrstream.status import StatusMonitor
from ptrstream.store import alarms
from ptrstream.store.database import Connection, as_store_error, connect, reading_snapshot, store_file
from ptrstream.web.api import download, pools, spectrum, state, traces, unlisted
from ptrstream.web.api.json_text import JsonObject
from ptrstream.web.api.live import LiveSpectrum
from ptrstream.web.api.parameters import RequestParameters, refuse
from ptrstream.web.api.pools import RequestPool, sending, unavailable

PREFIX = "/api/v1/"
MAX_REQUESTS = 16
MAX_DOWNLOADS = 2


class ApiRoutes:
    """Answers the requests under ``/api/v1/``."""

    def __init__(self, monitor: StatusMonitor, live: LiveSpectrum | None) -> None:
        self._monitor = monitor
        self._live = live
        self._file = store_file(monitor.config.store.path)
        # Live updates and alarms have their own pool, so that they never wait behind a month of traces.
        self._updates = RequestPool("updates", MAX_REQUESTS)
        self._reads = RequestPool("requests", MAX_REQUESTS)
        self._downloads = RequestPool("downloads", MAX_DOWNLOADS)

    def add_routes(self, app: web.Application) -> None:
        """Add all routes of the API to `app`."""
        monitor, reads, updates = self._monitor, self._reads, self._updates
        handlers: dict[str, Handler] = {
            "ions": self._store_handler(
                reads, (), lambda connection, _: state.ions(connection, monitor.config)
            ),
            "traces": self._store_handler(reads, traces.PARAMETERS, traces.traces),
            "traces.csv": self._download,
            "track": self._store_handler(reads, traces.PARAMETERS, traces.track),
            "live": self._store_handler(
                updates,
                state.LIVE_PARAMETERS,
                lambda connection, parameters: state.live(
                    connection, parameters, monitor.config, monitor.heartbeat()
                ),
            ),
            "spectrum": self._spectrum,
            "events": self._store_handler(reads, state.EVENT_PARAMETERS, state.events),
            "unlisted": self._store_handler(reads, (), lambda connection, _: unlisted.unlisted(connection)),
            "alarms": self._alarms,
            "health": self._health,
        }
        for name, handler in handlers.items():
            app.router.add_get(PREFIX + name, handler, allow_head=False)
        app.router.add_post(PREFIX + "alarms/acknowledge", self._acknowledge)
        app.on_cleanup.append(self._close)

    async def active_alarms(self) -> list[JsonObject] | None:
        """Return the active alarms, or None if the store cannot be read now."""
        with contextlib.suppress(web.HTTPServiceUnavailable), self._updates.slot():
            return await self._updates.run(lambda: self._read(alarms.active))
        return None

    async def _close(self, _: web.Application) -> None:
        for pool in (self._updates, self._reads, self._downloads):
            pool.close()

    def _read[T](self, work: Callable[[Connection], T]) -> T:
        """Run `work` on a snapshot of the store. Call this on the thread of a pool."""
        with reading_snapshot(self._file, pools.WORK_S) as connection:
            return work(connection)

    def _store_handler(
        self,
        pool: RequestPool,
        known: tuple[str, ...],
        work: Callable[[Connection, RequestParameters], JsonObject],
    ) -> Handler:
        """Return a handler that answers from the store. `known` are the parameters of the route."""

        async def handle(request: web.Request) -> web.StreamResponse:
            parameters = RequestParameters(request, *known)
            with pool.slot():
                return await pool.answer(
                    request, lambda: self._read(lambda connection: work(connection, parameters))
                )

        return handle

    async def _alarms(self, request: web.Request) -> web.StreamResponse:
        RequestParameters(request)
        config = self._monitor.config
        with self._updates.slot():
            return await self._updates.answer(request, lambda: {"alarms": actions.list_alarms(config)})

    async def _health(self, request: web.Request) -> web.StreamResponse:
        RequestParameters(request)
        with self._updates.slot():
            report = (await self._monitor.report()).as_dict()
            values: JsonObject = {"values": {}, "channels": {}}
            # A store that cannot be read is among the report's problems.
            with contextlib.suppress(web.HTTPServiceUnavailable):
                values = await self._updates.run(lambda: self._read(state.last_values))
            return await self._updates.answer(request, lambda: report | values)

    async def _spectrum(self, request: web.Request) -> web.StreamResponse:
        arguments = spectrum.parse_arguments(RequestParameters(request, *spectrum.PARAMETERS))
        with self._reads.slot():
            try:
                async with asyncio.timeout(pools.WORK_S):
                    spectra = self._monitor.heartbeat().spectra or 0
                    view = await self._live.view(spectra) if self._live else None
            except TimeoutError:
                raise unavailable("the engine is busy; ask again later") from None
            if view is None:
                raise web.HTTPNotFound(text="no spectrum with a mass axis has come yet\n")
            return await self._reads.answer(request, functools.partial(spectrum.spectrum, view, *arguments))

    async def _acknowledge(self, request: web.Request) -> web.Response:
        RequestParameters(request)
        # No form on another site can send this type, and a script there would have to ask first.
        if request.content_type != "application/json":
            refuse("Content-Type", "must be application/json")
        try:
            body = json.loads(await request.read())
        except ValueError, RecursionError:
            body = None
        if not (isinstance(body, dict) and isinstance(alarm_id := body.get("id"), str)):
            refuse("body", 'must be JSON such as {"id": "..."}')
        if not isinstance(by := body.get("by") or request.remote or "the page", str):
            refuse("by", "must be text")
        try:
            with self._updates.slot():
                await self._updates.run(lambda: actions.acknowledge_alarm(self._monitor.config, alarm_id, by))
        except actions.UnknownAlarm as error:
            raise web.HTTPNotFound(text=f"{error}\n") from None
        return web.json_response({"id": alarm_id}, status=202)

    async def _download(self, request: web.Request) -> web.StreamResponse:
        parameters, pool = RequestParameters(request, *download.PARAMETERS), self._downloads

        async def run[T](work: Callable[[], T]) -> T:
            return await pool.run(as_store_error(self._file)(work))

        with pool.slot():
            connection = await run(lambda: connect(self._file, write=False))
            try:
                csv = await run(lambda: download.CsvDownload(connection, parameters))
                disposition = f'attachment; filename="{csv.file_name}"'
                response = web.StreamResponse(headers={"Content-Disposition": disposition})
                response.content_type, response.charset = "text/csv", "utf-8"
                async with sending(request) as timeout:
                    await response.prepare(request)
                    page: bytes | None = csv.header()
                    while page is not None:
                        await response.write(page)
                        timeout.reschedule(asyncio.get_running_loop().time() + pools.SEND_S)
                        page = await run(csv.page)
                    await response.write_eof()
                return response
            finally:
                pool.run_later(connection.close)
