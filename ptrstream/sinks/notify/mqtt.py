"""The MQTT sink. It publishes alarms, plumes and the station's state."""

import hashlib
import socket
from collections.abc import Sequence
from pathlib import Path

from ptrstream.config import Config
from ptrstream.config.sections.notify import MqttConfig, check_targets
from ptrstream.formats.output.event_json import data_json
from ptrstream.model import ConfigError
from ptrstream.sinks.delivery.protocol import Unavailable
from ptrstream.sinks.delivery.task import RecordEvent, SinkTask
from ptrstream.sinks.notify.broker import BrokerConnection, topic_level
from ptrstream.sinks.notify.messages import as_json
from ptrstream.sinks.notify.mqtt_values import LiveValues
from ptrstream.sinks.notify.notifier import Notifier
from ptrstream.store.delivery.notifications import Notification, NotificationQueue

_PAGE = 50
"""How many events are read at once."""
_TRIES_WITH_IONS = 3
"""After this many failures, a plume is sent without its ions."""


def create_tasks(
    sections: Sequence[MqttConfig], config: Config, record_event: RecordEvent | None
) -> list[SinkTask]:
    """Create one notifier for each broker. In a daemon, add a task for live values where they are wanted."""
    try:
        check_targets(sections, config.source)
    except ValueError as error:
        raise ConfigError(f"[[mqtt]]: {error}") from None
    in_daemon = record_event is not None
    tasks: list[SinkTask] = []
    for section in sections:
        tasks.append(
            Notifier(MqttChannel(section, config, station=in_daemon), config.store.path, record_event)
        )
        if section.values and in_daemon:
            tasks.append(LiveValues(section, config, record_event))
    return tasks


class MqttChannel:
    """The `Channel` that publishes to a broker.

    With `station` it also publishes whether the station is online, and which alarms are active. Only a daemon
    does that.
    """

    longest_retry_s = 5.0

    def __init__(self, section: MqttConfig, config: Config, *, station: bool) -> None:
        self.name = section.sink_name
        self._connection = BrokerConnection(section, config)
        self._instrument = config.instrument.name
        self._station = station
        self._client_name = _client_name(self._connection.base_topic, config.store.path)
        self._state_due = False
        self._plume_id = self._plume_tries = 0

    def read(self, queue: NotificationQueue) -> tuple[list[Notification], int]:
        return queue.pending(_PAGE)

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        return [[item] for item in items]

    async def connect(self) -> None:
        if not self._station:
            await self._connection.open()
        elif await self._connection.open(
            self._client_name, (f"{self._connection.base_topic}/status", b"offline")
        ):
            self._state_due = True
            await self._connection.publish("status", b"online", retain=True)

    async def send(self, items: Sequence[Notification]) -> None:
        (item,) = items
        message = as_json(self._instrument, item.event)
        if item.event.type == "alarm":
            await self._connection.publish("alarms", data_json(message).encode())
            await self._retain_state(item)
            return
        # A broker answers a message that is too long for it by hanging up, and alarms wait behind this one.
        self._plume_tries = self._plume_tries + 1 if self._plume_id == item.row_id else 1
        self._plume_id = item.row_id
        if self._plume_tries > _TRIES_WITH_IONS:
            message = {key: value for key, value in message.items() if key != "ions"} | {"omitted": ["ions"]}
        await self._connection.publish("plumes", data_json(message).encode())

    async def caught_up(self, queue: NotificationQueue) -> None:
        """Publish the active alarms after each new connection. A restarted broker may have lost them."""
        if self._state_due:
            for item in queue.active_alarms():
                await self._retain_state(item)
            self._state_due = False

    async def close(self, *, orderly: bool) -> None:
        try:
            if orderly and self._station:
                await self._connection.publish("status", b"offline", retain=True)
        except Unavailable:
            orderly = False
        finally:
            await self._connection.close(orderly=orderly)

    async def _retain_state(self, item: Notification) -> None:
        """Let the broker retain an active alarm. For a cleared one, an empty message removes it."""
        rule, alarm_id = (topic_level(str(item.event.data.get(key, ""))) for key in ("rule", "id"))
        state = data_json(as_json(self._instrument, item.event)).encode() if item.active else b""
        await self._connection.publish(f"active/{rule}/{alarm_id}", state, retain=True)


def _client_name(base_topic: str, store_path: Path) -> str:
    """Return a client name that is always the same for this station.

    A new connection then ends a dead one at once. Otherwise its last will, "offline", would come later.
    """
    return hashlib.sha256(ascii((base_topic, socket.gethostname(), str(store_path))).encode()).hexdigest()[
        :12
    ]
