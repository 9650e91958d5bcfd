"""The sources of live spectra."""

from collections.abc import AsyncGenerator
from typing import TYPE_CHECKING, Protocol

from ptrstream.model import ConfigError, Event, Spectrum

if TYPE_CHECKING:
    from ptrstream.config import Config

__all__ = ["Source", "open_source"]


class Source(Protocol):
    """A stream of spectra and events that can be resumed from a position."""

    replayable: bool
    """Whether a stream from an earlier position brings the same spectra again."""

    def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        """Yield what follows `position`, until the stream is cancelled or closed.

        Bad input and gaps arrive as events, and never end the stream. A source that cannot replay uses the
        position to report the gap.
        """
        ...

    def position(self) -> str:
        """Return opaque text for the point just after the last item. This is cheap to call."""
        ...

    def acknowledge(self, position: str) -> None:
        """Take note that everything up to `position` is safely stored."""
        ...


def open_source(config: Config) -> Source:
    """Return the source that the config's ``[source]`` describes. Only its own modules are imported."""
    source = config.source
    if source is None:
        raise ConfigError('the config has no [source]: add one with kind = "files" and a path, or "zmq"')
    if source.kind == "zmq":
        from ptrstream.sources.zmq.source import ZmqSource

        return ZmqSource(source)
    if source.kind == "forward":
        from ptrstream.sources.zmq.forward_source import ForwardSource

        return ForwardSource(source, config.instrument.timezone)
    if source.kind == "ionicon":
        from ptrstream.sources.ionicon.source import IoniconSource

        return IoniconSource(source)

    from ptrstream.sources.files.source import FileSource

    store = config.store.path
    journal = (store.parent if store.is_file() else store) / "files-read.jsonl"
    return FileSource(source.path, source.start == "newest", source.poll_s, config.instrument.tzinfo, journal)
