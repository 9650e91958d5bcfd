"""Write through InfluxDB's 1.x API, which the library influxdb-client does not support."""

import aiohttp

from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply

_LINES = {"Content-Encoding": "gzip", "Content-Type": "text/plain; charset=utf-8"}


class V1Api:
    """The `WriteApi` for a section that names a database."""

    def __init__(self, target: InfluxDBConfig, access: Access) -> None:
        self._url = target.url
        self._database = str(target.database)
        self._access = access
        self._session: aiohttp.ClientSession | None = None

    async def write(self, gzipped: bytes) -> Reply:
        """Write the lines, and create the database first if the server says that it is missing."""
        reply = await self._post("write", {"db": self._database}, gzipped)
        if reply.status != 404 or b"database not found" not in reply.body:
            return reply
        quoted = self._database.replace("\\", "\\\\").replace('"', '\\"')
        created = await self._post("query", {"q": f'CREATE DATABASE "{quoted}"'}, b"")
        if created.status != 200 or b'"error"' in created.body:
            # The 404 stands: passing on a 400 from here would make the batch count as refused.
            status = created.status if created.status in (401, 403) else 404
            return Reply(status, b"database not found, and it cannot be created: " + created.body)
        return await self._post("write", {"db": self._database}, gzipped)

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def _post(self, endpoint: str, query: dict[str, str], body: bytes) -> Reply:
        if self._session is None:
            self._session = aiohttp.ClientSession()
        response = await self._session.post(
            f"{self._url}/{endpoint}",
            params=query,
            data=body,
            headers=self._access.headers | (_LINES if body else {}),
            ssl=self._access.tls or True,
            # A followed redirect turns the POST into a GET and drops the data.
            allow_redirects=False,
        )
        return await Reply.read(response)
