"""Serve the files of the live page. They are listed at the start, so no URL is ever turned into a path."""

import asyncio
import functools
import gzip
import hashlib
import importlib.util
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

_STATIC = Path(__file__).with_name("static")
# Windows takes its types from the registry, which may call a module text/plain; a browser then refuses it.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def add_routes(app: web.Application) -> None:
    """Add a route for the page, for each file under ``static/``, and for plotly.js."""
    app.router.add_get("/", _handler(_STATIC / "index.html"))
    for path in _STATIC.rglob("*"):
        if path.suffix in _TYPES:
            app.router.add_get(f"/static/{path.relative_to(_STATIC).as_posix()}", _handler(path))
    # The package is not imported, because only its copy of plotly.js is needed.
    plotly = importlib.util.find_spec("plotly")
    if plotly is not None and plotly.origin is not None:
        script = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        app.router.add_get("/static/plotly.min.js", _handler(script))


def _handler(path: Path) -> Handler:
    async def send(request: web.Request) -> web.Response:
        try:
            compressed, tag = await asyncio.to_thread(_compressed, path)
        except OSError:
            raise web.HTTPNotFound(text=f"{path.name} is missing from the installation\n") from None
        # The browser asks each time, which costs one short reply and never mixes two versions of the page.
        headers = {"Cache-Control": "private, no-cache", "ETag": f'W/"{tag}"', "Vary": "Accept-Encoding"}
        if tag in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = compressed, "gzip"
        else:
            body = await asyncio.to_thread(gzip.decompress, compressed)
        return web.Response(body=body, headers=headers, content_type=_TYPES[path.suffix], charset="utf-8")

    return send


@functools.cache
def _compressed(path: Path) -> tuple[bytes, str]:
    """Return the content of a file as gzip, and a hash that names its version."""
    content = path.read_bytes()
    return gzip.compress(content, compresslevel=6, mtime=0), hashlib.sha256(content).hexdigest()[:20]
