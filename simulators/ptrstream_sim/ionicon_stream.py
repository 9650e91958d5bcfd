"""Publish spectra to an MQTT broker, as an IoniTOF server does."""

import asyncio
import contextlib
import threading
from collections.abc import Iterable

import aiomqtt
from pydantic import ValidationError

from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.formats.ionicon.cycle import CYCLE_TOPIC
from ptrstream.formats.ionicon.settings import SETTINGS_TOPIC
from ptrstream.model import ConfigError, InputError, Spectrum
from ptrstream.mqtt.connection import client_factory
from ptrstream_sim.timing import paced
from ptrstream_sim.writers.ionicon_payload import cycle_payload, settings_payload
from ptrstream_sim.writers.ionitof import IonitofWriter

_STATE_TOPIC = "DataCollection/Act/ACQ_SRV_CurrentState"
_RETAINED_WAIT_S = 0.2


def publish(
    spectra: Iterable[Spectrum], url: str, speed: float = 1.0, stop: threading.Event | None = None
) -> int:
    """Send `spectra` at `speed` times real time (0: at once) and return how many were sent.

    Each run is a measurement, and an idle cycle ends the last. A broker does not wait for subscribers.
    """
    try:
        broker = BrokerConfig(url=url)
    except ValidationError as error:
        raise ConfigError(
            f"the broker's url {error.errors()[0]['msg'].removeprefix('Value error, ')}"
        ) from None
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(_publish(paced(spectra, speed, stop), broker))
    except aiomqtt.MqttError as error:
        raise InputError(f"{broker.url}: cannot publish: {error}") from None


async def _publish(spectra: Iterable[Spectrum], broker: BrokerConfig) -> int:
    sent, settings, remaining = 0, b"", iter(spectra)
    first = last = None
    async with client_factory(broker)() as client:
        await _refuse_an_instrument(client, broker)
        # Pacing blocks, and the loop must keep the connection alive meanwhile.
        while (spectrum := await asyncio.to_thread(next, remaining, None)) is not None:
            if reason := IonitofWriter.refusal(spectrum):
                raise ConfigError(f"{spectrum.run}: {reason.partition(';')[0]}")
            if first is None or spectrum.run != first.run or spectrum.seq < first.seq:
                first = spectrum
            if settings != (settings := settings_payload(spectrum.setup)):
                await client.publish(SETTINGS_TOPIC, settings, qos=1, retain=True)
            elapsed_s = (spectrum.time_ns - first.time_ns) / 1e9
            payload = cycle_payload(spectrum, spectrum.seq - first.seq + 1, elapsed_s)
            await client.publish(CYCLE_TOPIC, payload, qos=1)
            sent, last = sent + 1, spectrum
        if last is not None:
            await client.publish(CYCLE_TOPIC, cycle_payload(last, 0, 0.0), qos=1)
    return sent


async def _refuse_an_instrument(client: aiomqtt.Client, broker: BrokerConfig) -> None:
    """A real server retains its state, which the simulator never does. Its settings must not be replaced."""
    await client.subscribe(_STATE_TOPIC)
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(anext(client.messages), _RETAINED_WAIT_S)
        raise ConfigError(f"{broker.url}: is the broker of an instrument; simulate on a broker of your own")
    await client.unsubscribe(_STATE_TOPIC)
