"""Run the work of requests off the event loop, with limits on their number and their duration."""

import asyncio
import contextlib
import gzip
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from ptrstream.formats.output.plain_text import one_line
from ptrstream.store.database import StoreError
from ptrstream.store.history.columns import UnknownIon
from ptrstream.store.history.points import NotSummarised
from ptrstream.web.api.json_text import JsonObject, encode
from ptrstream.web.api.parameters import quoted, refuse

WORK_S = 10.0
"""The longest time for working out an answer."""
SEND_S = 60.0
"""The longest time for sending an answer, or one page of a download."""
_MIN_GZIP_BYTES = 1_000


def unavailable(cause: str) -> web.HTTPServiceUnavailable:
    """Return the error that asks a client to try again later."""
    return web.HTTPServiceUnavailable(text=one_line(cause) + "\n", headers={"Retry-After": "2"})


class RequestPool:
    """Works on one kind of request, and refuses more than `max_requests` at a time.

    It has a single thread, which leaves the other cores to the engine.
    """

    def __init__(self, name: str, max_requests: int) -> None:
        self._name = name
        self._max_requests = self._free = max_requests
        self._thread = ThreadPoolExecutor(1, f"ptrstream-web-{name}")

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def run_later(self, work: Callable[[], object]) -> None:
        """Run `work` when the thread has finished its earlier work. Do not wait for it."""
        with contextlib.suppress(RuntimeError):
            self._thread.submit(work)

    @contextlib.contextmanager
    def slot(self) -> Iterator[None]:
        """Count one request for the duration of the block, or refuse it if the pool is full.

        Hold the slot until the answer is sent, so that clients that do not read cannot pile up answers.
        """
        if not self._free:
            raise unavailable(f"{self._max_requests} {self._name} are under way; ask again later")
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1

    async def run[T](self, work: Callable[[], T]) -> T:
        """Run `work` on the pool's thread. A timeout or an error of the store becomes an HTTP error."""
        try:
            return await asyncio.wait_for(asyncio.wrap_future(self._thread.submit(work)), WORK_S)
        except TimeoutError:
            raise unavailable(f"no answer within {WORK_S:.0f} s; ask again later, or for less") from None
        except StoreError as error:
            raise unavailable(str(error)) from None
        except NotSummarised:
            raise unavailable("the history is still being summarised; ask for a shorter range") from None
        except UnknownIon as error:
            refuse("ion", f"no stored list has {quoted(error.args[0])}; in a URL, a plus sign is %2B")

    async def answer(self, request: web.Request, work: Callable[[], JsonObject]) -> web.StreamResponse:
        """Run `work`, and send its result as JSON. The caller must hold a slot."""
        accepts_gzip = "gzip" in request.headers.get("Accept-Encoding", "")

        def make_body() -> tuple[bytes, dict[str, str]]:
            body = encode(work())
            if accepts_gzip and len(body) >= _MIN_GZIP_BYTES:
                return gzip.compress(body, 3, mtime=0), {"Content-Encoding": "gzip"}
            return body, {}

        body, headers = await self.run(make_body)
        response = web.Response(body=body, headers=headers, content_type="application/json")
        async with sending(request):
            await response.prepare(request)
            await response.write_eof()
        return response


@contextlib.asynccontextmanager
async def sending(request: web.Request) -> AsyncIterator[asyncio.Timeout]:
    """Break the connection if the client is too slow, or if an answer that has begun cannot go on."""
    try:
        async with asyncio.timeout(SEND_S) as timeout:
            yield timeout
    except TimeoutError, ConnectionError, web.HTTPException:
        if request.transport is not None:
            request.transport.abort()
