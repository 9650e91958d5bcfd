"""The sinks that a config asks for. HTTP and MQTT libraries load only where they are needed."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Protocol

from ptrstream.config import Config
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.config.sections.notify import MqttConfig, WebhookConfig, check_targets
from ptrstream.model import ConfigError, Event
from ptrstream.sinks.delivery.follower import Follower
from ptrstream.sinks.delivery.packing import pack
from ptrstream.sinks.delivery.protocol import Answer, Sink, Unavailable
from ptrstream.sinks.delivery.worker import SinkWorker
from ptrstream.store.database import StoreError
from ptrstream.store.delivery import EVENTS
from ptrstream.store.delivery_record import Span

if TYPE_CHECKING:
    from ptrstream.sinks.notify.notifier import Notifier

_ONE_TRY_S = 30.0
_Record = Callable[[Event], Awaitable[None]]


class Following(Protocol):
    """What the daemon runs for a sink. It runs once."""

    name: str

    def wake(self) -> None: ...

    def finish(self) -> None: ...

    async def run(self) -> None: ...


def sink_names(config: Config) -> list[str]:
    """The names under which the store knows the sinks. Needs no secret."""
    targets: list[InfluxDBConfig | MqttConfig | WebhookConfig] = [
        *config.influxdb,
        *config.mqtt,
        *config.webhook,
    ]
    return list(dict.fromkeys(target.sink_name for target in targets))


def open_followers(config: Config, record: _Record) -> list[Following]:
    """Reads the secrets, but connects to nothing yet. `record` is given what the followers report."""
    followers: list[Following] = [Follower(sink, config.store.path, record) for sink in _sinks(config)]
    followers += _couriers(config, record)
    for target in dict.fromkeys(config.mqtt):
        if target.values:
            from ptrstream.sinks.notify.mqtt_values import LiveValues

            followers.append(LiveValues(target, config, record))
    return followers


async def deliver_pending(config: Config) -> list[Answer]:
    """Give each target one try at the events that wait in the store, and return what each answered.

    Commit the events first. An answer has `target` (its name), `ok`, and `text` (one line without
    secrets). Raises `ConfigError` for a missing secret. What fails stays owed to the target.

    It works on any event loop and needs no daemon. Beside one it does no harm, but a message may go twice,
    or be taken by the daemon first ("nothing was waiting"). The station's MQTT status is left alone.
    An alarm of the rule ``test`` passes any `min_severity`.
    """

    async def limited(name: str, work: Callable[[], Awaitable[Answer]]) -> Answer:
        try:
            async with asyncio.timeout(_ONE_TRY_S):
                return await work()
        except TimeoutError:
            return Answer(name, False, f"not done within {_ONE_TRY_S:g} s")

    couriers, sinks = _couriers(config, None), _sinks(config)
    return await asyncio.gather(
        *(limited(courier.name, courier.once) for courier in couriers),
        *(limited(sink.name, partial(_newest_events, sink, config)) for sink in sinks),
    )


async def _newest_events(sink: Sink, config: Config) -> Answer:
    """The store's entries stay as they are: they are the daemon's, and a point sent twice is one point."""
    lane = SinkWorker(sink, config.store.path, lambda text: None)
    try:
        await lane.open()
        feed = next(feed for feed in lane.feeds if feed.log == EVENTS)
        head, _ = await lane.call(lane.ledger.head, EVENTS)
        if (newest := await lane.call(lane.ledger.newest, EVENTS)) <= head:
            return Answer(sink.name, True, "nothing was waiting")
        span = Span(head + 1, newest)
        parcel = await lane.call(partial(pack, lane.ledger, feed, span, sink.batch_bytes, newest=True))
        await sink.send(parcel)
    except (Unavailable, StoreError) as failure:
        return Answer(sink.name, False, str(failure))
    finally:
        await asyncio.gather(lane.close(), sink.close())
    return Answer(sink.name, not parcel.refusal, parcel.refusal or "took the newest events")


def _sinks(config: Config) -> list[Sink]:
    return [open_sink(config, name) for name in dict.fromkeys(t.sink_name for t in config.influxdb)]


def _couriers(config: Config, record: _Record | None) -> "list[Notifier]":
    """`record` is None where there is no daemon."""
    listed: list[MqttConfig | WebhookConfig] = [*config.mqtt, *config.webhook]
    if not (targets := list(dict.fromkeys(listed))):
        return []
    from ptrstream.sinks.notify.mqtt import MqttChannel
    from ptrstream.sinks.notify.notifier import Channel, Notifier

    try:
        check_targets(config.mqtt, config.source)
    except ValueError as error:
        raise ConfigError(f"[[mqtt]]: {error}") from None
    channels: dict[str, Channel] = {}
    for target in targets:
        if (name := target.sink_name) in channels:
            raise ConfigError(f"{name} is listed twice with different settings; each needs a name of its own")
        if isinstance(target, MqttConfig):
            channels[name] = MqttChannel(target, config, station=record is not None)
        else:
            from ptrstream.sinks.notify.webhook import WebhookChannel

            channels[name] = WebhookChannel(target, config.instrument.name)
    return [Notifier(channel, config.store.path, record) for channel in channels.values()]


def open_sink(config: Config, name: str) -> Sink:
    """A target that is listed twice counts once."""
    target, *repeats = (target for target in config.influxdb if target.sink_name == name)
    if len({(each.ions, each.channels, each.average_s) for each in (target, *repeats)}) > 1:
        raise ConfigError(
            f"[[influxdb]]: {name} is listed twice with different ions, channels or average_s, "
            "whose points would mix; give each a database or bucket of its own"
        )
    return _influxdb(target, config.instrument.name)


def _influxdb(target: InfluxDBConfig, instrument: str) -> Sink:
    from ptrstream.sinks.influxdb.sink import InfluxSink

    if target.database is not None:
        from ptrstream.sinks.influxdb.v1 import V1Api

        return InfluxSink(target, instrument, V1Api)
    from ptrstream.sinks.influxdb.v2 import V2Api

    return InfluxSink(target, instrument, V2Api)
