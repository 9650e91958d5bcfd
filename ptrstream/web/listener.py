"""Put the routes together, and listen on the port."""

import asyncio
import errno
import logging

from aiohttp import web

from ptrstream.config.sections.web import WebConfig
from ptrstream.status import StatusMonitor
from ptrstream.web import page
from ptrstream.web.api.live import LiveSpectrum
from ptrstream.web.api.routes import ApiRoutes
from ptrstream.web.guard import add_headers, guard
from ptrstream.web.metrics import CONTENT_TYPE, metrics_text

RETRY_S = 5.0
_MAX_BODY_BYTES = 1 << 16
_CLOSE_S = 0.2


async def listen(
    settings: WebConfig, token: str | None, monitor: StatusMonitor, live: LiveSpectrum | None
) -> None:
    """Serve HTTP until cancelled. If the port cannot be opened, report that once and keep trying."""
    # aiohttp logs a traceback for each malformed request, and quotes its headers, token and all.
    silent = logging.Logger(__name__, logging.CRITICAL + 1)
    runner = web.AppRunner(
        _application(token, monitor, live), access_log=None, logger=silent, shutdown_timeout=_CLOSE_S
    )
    await runner.setup()
    address = (
        f"[{settings.host}]:{settings.port}" if ":" in settings.host else f"{settings.host}:{settings.port}"
    )
    try:
        while True:
            site = web.TCPSite(runner, settings.host, settings.port)
            try:
                await site.start()
                break
            except OSError as error:
                await site.stop()
                cause = "the port is taken" if error.errno == errno.EADDRINUSE else error.strerror or error
                monitor.warn("web", f"cannot listen on {address} ({cause}); measuring goes on without it")
            await asyncio.sleep(RETRY_S)
        monitor.warn("web", None)
        await asyncio.Event().wait()
    finally:
        monitor.warn("web", None)
        await runner.cleanup()


def _application(token: str | None, monitor: StatusMonitor, live: LiveSpectrum | None) -> web.Application:
    api = ApiRoutes(monitor, live)

    async def healthz(_: web.Request) -> web.Response:
        report = await monitor.report()
        return web.json_response(report.as_dict(), status=200 if report.healthy else 503)

    async def metrics(_: web.Request) -> web.Response:
        body = metrics_text(await monitor.report(), await api.active_alarms())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})

    application = web.Application(middlewares=[guard(token)], client_max_size=_MAX_BODY_BYTES)
    application.on_response_prepare.append(add_headers)
    application.add_routes([web.get("/healthz", healthz), web.get("/metrics", metrics)])
    api.add_routes(application)
    page.add_routes(application)
    return application
