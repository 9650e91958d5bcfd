"""Get the last spectrum from the running engine. The API reads everything else from the store."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from ptrstream.engine import Engine

if TYPE_CHECKING:
    from ptrstream.extract.view import View

ViewGetter = Callable[[Engine], "View | None"]


class LiveSpectrum:
    """Fetches views of the last spectrum. The daemon makes one and passes it to `server.serve`.

    ``on_engine(function)`` must run ``function(engine)`` on the engine's thread, between two spectra, and
    return its result.
    """

    def __init__(self, on_engine: Callable[[ViewGetter], Awaitable[View | None]]) -> None:
        self._on_engine = on_engine
        self._request: asyncio.Future[View | None] | None = None
        self._spectra = -1

    async def view(self, spectra: int) -> View | None:
        """Return a view of the last spectrum, or None if there is none with a mass axis.

        `spectra` is the number of spectra so far. The engine is asked once for each, for all clients.
        """
        from ptrstream.engine import spectrum_view

        request = self._request
        if request is None or (request.done() and (spectra != self._spectra or not _gave_view(request))):
            request = self._request = asyncio.ensure_future(self._on_engine(spectrum_view))
            self._spectra = spectra
        return await asyncio.shield(request)


def _gave_view(request: asyncio.Future[View | None]) -> bool:
    return not (request.cancelled() or request.exception() or request.result() is None)
