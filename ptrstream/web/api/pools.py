"""Where requests are worked on: off the event loop, few at a time, and never for long."""

import asyncio
import contextlib
import gzip
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from aiohttp import web

from ptrstream.formats.output.plain_text import one_line
from ptrstream.store.database import StoreError, connect, naming_errors
from ptrstream.store.history.columns import UnknownIon
from ptrstream.store.history.points import NotSummarised
from ptrstream.web.api.json_text import Answer, encode
from ptrstream.web.api.query import quoted, refuse

WORK_S = 10.0
SEND_S = 60.0
_PACKED_FROM_BYTES = 1_000
_STEPS_BETWEEN_LOOKS = 100_000
_T = TypeVar("_T")


def unavailable(cause: str) -> web.HTTPServiceUnavailable:
    return web.HTTPServiceUnavailable(text=one_line(cause) + "\n", headers={"Retry-After": "2"})


class Lane:
    """One thread, which leaves the other cores to the engine. Each kind of request has its own lane."""

    def __init__(self, name: str, places: int) -> None:
        self._name = name
        self._places = self._free = places
        self._thread = ThreadPoolExecutor(1, f"ptrstream-web-{name}")

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def afterwards(self, work: Callable[[], object]) -> None:
        """Do `work` when the thread is through with what it has, without waiting for that."""
        with contextlib.suppress(RuntimeError):
            self._thread.submit(work)

    @contextlib.contextmanager
    def place(self) -> Iterator[None]:
        """Held until the answer is sent, so that clients who do not read cannot pile answers up."""
        if not self._free:
            raise unavailable(f"{self._places} {self._name} are under way; ask again later")
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1

    async def run(self, work: Callable[[], _T]) -> _T:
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

    async def answer(self, request: web.Request, work: Callable[[], Answer]) -> web.StreamResponse:
        """The caller holds a place."""
        may_pack = "gzip" in request.headers.get("Accept-Encoding", "")

        def written() -> tuple[bytes, dict[str, str]]:
            body = encode(work())
            if may_pack and len(body) >= _PACKED_FROM_BYTES:
                return gzip.compress(body, 3, mtime=0), {"Content-Encoding": "gzip"}
            return body, {}

        body, headers = await self.run(written)
        response = web.Response(body=body, headers=headers, content_type="application/json")
        async with sending(request):
            await response.prepare(request)
            await response.write_eof()
        return response


@contextlib.asynccontextmanager
async def sending(request: web.Request) -> AsyncIterator[asyncio.Timeout]:
    """Breaks the connection off if the client is too slow, or if an answer that has begun cannot go on."""
    try:
        async with asyncio.timeout(SEND_S) as patience:
            yield patience
    except (TimeoutError, ConnectionError, web.HTTPException):
        if request.transport is not None:
            request.transport.abort()


def read(file: Path, work: Callable[[sqlite3.Connection], _T]) -> _T:
    """`work` sees the store as of one moment."""
    deadline_s = time.monotonic() + WORK_S
    with naming_errors(file), contextlib.closing(connect(file, write=False)) as connection:
        connection.set_progress_handler(lambda: time.monotonic() > deadline_s, _STEPS_BETWEEN_LOOKS)
        connection.execute("BEGIN")
        return work(connection)
