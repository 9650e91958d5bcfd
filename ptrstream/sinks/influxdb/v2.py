"""Write through InfluxDB's v2 API, which InfluxDB 3 serves too, with the official client."""

import aiohttp
from influxdb_client import WriteService
from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync

from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply


class V2Api:
    """The `WriteApi` for a section that names a bucket."""

    def __init__(self, target: InfluxDBConfig, access: Access) -> None:
        self._target = target
        self._access = access
        self._client: InfluxDBClientAsync | None = None

    async def write(self, gzipped: bytes) -> Reply:
        if self._client is None:
            self._client = InfluxDBClientAsync(
                url=self._target.url,
                timeout=aiohttp.ClientTimeout(),  # The sink sets the time limit.
                ssl_context=self._access.tls,
                allow_redirects=False,
            )
        self._client.api_client.default_headers.update(self._access.headers)
        # write_api() is not used: it would compress on the event loop, and read a reply of any length.
        # `_preload_content` is a documented option of this generated client, despite its underscore.
        response = await WriteService(self._client.api_client).post_write_async(
            self._target.org,
            self._target.bucket,
            gzipped,
            precision="ns",
            content_encoding="gzip",
            content_type="text/plain; charset=utf-8",
            _preload_content=False,
        )
        return await Reply.read(response)

    async def close(self) -> None:
        if self._client is not None:
            await self._client.close()
