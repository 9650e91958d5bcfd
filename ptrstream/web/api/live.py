"""What the API needs of the running daemon. All else it reads from the store."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from ptrstream.engine import Engine

if TYPE_CHECKING:
    from ptrstream.extract.view import View

Look = Callable[[Engine], "View | None"]


class Live:
    """The daemon makes one and passes it to `server.serve`. There is no other hook: results and events
    come from the store, and `serve` itself keeps the store's summaries.

    `on_engine(look)` runs ``look(engine)`` on the engine's thread, between two spectra, with the engine in
    use, and returns what that returns.
    """

    def __init__(self, on_engine: Callable[[Look], Awaitable[View | None]]) -> None:
        self._on_engine = on_engine
        self._looking: asyncio.Future[View | None] | None = None
        self._spectra = -1

    async def view(self, spectra: int) -> View | None:
        """`spectra` counts those so far. However many ask, the engine is asked once for each."""
        from ptrstream.engine import spectrum_view

        looking = self._looking
        if looking is None or (looking.done() and (spectra != self._spectra or not _gave_view(looking))):
            looking = self._looking = asyncio.ensure_future(self._on_engine(spectrum_view))
            self._spectra = spectra
        return await asyncio.shield(looking)


def _gave_view(looking: asyncio.Future[View | None]) -> bool:
    return not (looking.cancelled() or looking.exception() or looking.result() is None)
