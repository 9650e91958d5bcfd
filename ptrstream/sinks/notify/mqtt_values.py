"""Publish the newest values to an MQTT broker, over a separate connection so that no alarm waits for them."""

import time
from collections.abc import Sequence
from functools import partial

from ptrstream.config import Config
from ptrstream.config.sections.notify import MqttConfig
from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, Method, Result
from ptrstream.products.subset import choose_ions
from ptrstream.sinks.delivery.protocol import Unavailable
from ptrstream.sinks.delivery.task import Answer, RecordEvent, wait_for_event
from ptrstream.sinks.delivery.thread import ThreadedTask
from ptrstream.sinks.notify.broker import BrokerConnection
from ptrstream.store.delivery.progress import RESULTS
from ptrstream.store.delivery.record import DeliveryRecord, Span

_RETRY_S = 2.0
_MAX_AGE_S = 60.0
_FIELDS = ("ppb", "ppb_err", "cps")


class LiveValues(ThreadedTask):
    """The `SinkTask` that publishes live values. It takes no events, and has no backlog.

    One message is on its way at a time. Of the results that are stored meanwhile, only the newest is sent.
    """

    def __init__(self, section: MqttConfig, config: Config, record_event: RecordEvent | None) -> None:
        super().__init__(f"{section.sink_name} values", record_event)
        self._connection = BrokerConnection(section, config)
        self._wanted = section.ions
        self._config = config
        self._chosen: tuple[Method | None, Sequence[int]] = None, ()
        self._noticed: set[str] = set()
        self._sent_id: int | None = None

    async def send_pending_events(self) -> Answer:
        return Answer(self.name, True, "nothing was waiting")

    async def _work(self) -> None:
        with DeliveryRecord(self._config.store.path, self.name) as delivery:
            self._sent_id = delivery.newest(RESULTS)
            try:
                while not self._finishing.is_set():
                    self._new_rows.clear()
                    try:
                        await self._send_newest(delivery)
                        await self._wait_for_new_rows()
                    except Unavailable:  # The alarms' connection reports an outage.
                        await self._connection.close(orderly=False)
                        await wait_for_event(self._finishing, _RETRY_S)
            finally:
                await self._connection.close(orderly=False)

    async def _send_newest(self, delivery: DeliveryRecord) -> None:
        await self._connection.open()
        if (newest := delivery.newest(RESULTS)) == self._sent_id:
            return
        self._sent_id = newest
        for result in delivery.results_in(Span(newest, newest)):
            if time.time() - result.time_ns / 1e9 > _MAX_AGE_S + max(0.0, 2 * result.duration_s):
                self._notice("leaves out spectra that are over a minute old by this computer's clock")
                continue
            try:
                await self._connection.publish("values", self._encode(result))
            except Unavailable:
                self._notice("did not go through; if that lasts, the broker may need fewer ions")
                raise

    def _encode(self, result: Result) -> bytes:
        method = result.method
        if self._chosen[0] is not method:
            choose = partial(choose_ions, method=method, notice=self._notice)
            self._chosen = method, choose(self._wanted) if self._wanted else range(len(method.ions))
        columns = {name: getattr(result, name).tolist() for name in _FIELDS}
        flags = result.ion_flags.tolist()
        texts = {bits: Flag(bits).text for bits in set(flags)}
        ions = {
            method.ions[at].name: {name: float(f"{column[at]:.6g}") for name, column in columns.items()}
            | {"flags": texts[flags[at]]}
            for at in self._chosen[1]
        }
        head = {"instrument": self._config.instrument.name, "time": iso_time(result.time_ns)}
        return data_json({**head, "mode": result.mode, "flags": result.flags.text, "ions": ions}).encode()

    def _notice(self, text: str) -> None:
        if text not in self._noticed:
            self._noticed.add(text)
            self._report("notice", text)
