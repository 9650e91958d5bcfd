"""The webhook sink, for Slack, ntfy or plain JSON.

The address is a secret. So no message for the user quotes a library or a server, which might repeat it.
"""

import asyncio
import base64
import contextlib
import json
import os
import re
from collections.abc import Sequence
from urllib.parse import urlsplit

import aiohttp

from ptrstream.config import Config
from ptrstream.config.sections.alarms import TEST_RULE
from ptrstream.config.sections.notify import WebhookConfig
from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import InputError
from ptrstream.sinks.delivery.protocol import Refused, Unavailable
from ptrstream.sinks.delivery.task import RecordEvent, SinkTask
from ptrstream.sinks.http_reply import HttpReply
from ptrstream.sinks.notify import messages
from ptrstream.sinks.notify.notifier import Notifier
from ptrstream.store.delivery.notifications import Notification, NotificationQueue

TIMEOUT_S = 20.0
_MAX_SINGLE_MESSAGES = 4
"""If more messages than this wait for people, they get one summary."""
_PAGE, _SUMMARY_PAGE = 50, 20_000
"""How many events are read at once: for single messages, and for a summary."""
_MAX_TEXT_BYTES = 3_500  # ntfy turns more than 4,096 into an attachment.
_NTFY_PRIORITY = {None: "2", "info": "3", "warning": "4", "critical": "5"}
_MESSAGE_REFUSED = (400, 409, 413, 415, 422)
_JSON = {"Content-Type": "application/json"}


def create_tasks(
    sections: Sequence[WebhookConfig], config: Config, record_event: RecordEvent | None
) -> list[SinkTask]:
    """Create one notifier for each webhook."""
    channels = (WebhookChannel(section, config.instrument.name) for section in sections)
    return [Notifier(channel, config.store.path, record_event) for channel in channels]


class WebhookChannel:
    """The `Channel` that posts each message to a web address."""

    longest_retry_s = 30.0

    def __init__(self, section: WebhookConfig, instrument: str) -> None:
        self.name = section.sink_name
        self._section = section
        self._instrument = instrument
        self._url = section.read_url()

    @property
    def _format(self) -> str:
        host = urlsplit(self._url).hostname or ""
        by_host = "slack" if host == "hooks.slack.com" else "ntfy" if host.startswith("ntfy.") else "json"
        return self._section.format or by_host

    def read(self, queue: NotificationQueue) -> tuple[list[Notification], int]:
        return queue.pending(_PAGE) if self._format == "json" else queue.pending(_SUMMARY_PAGE, brief=True)

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        wanted = [item for item in items if self._wants(item)]
        return (
            [wanted]
            if self._format != "json" and len(wanted) > _MAX_SINGLE_MESSAGES
            else [[item] for item in wanted]
        )

    async def connect(self) -> None:
        """Do nothing. Each message has its own connection, since one that idled for hours might be dead."""

    async def caught_up(self, queue: NotificationQueue) -> None:
        """Do nothing, since a webhook keeps no state."""

    async def close(self, *, orderly: bool) -> None:
        """Read the address again. This is called after each failure, so a renewed address is used."""
        with contextlib.suppress(InputError):
            self._url = self._section.read_url()

    async def send(self, items: Sequence[Notification]) -> None:
        body, headers = self._request(items)
        try:
            async with asyncio.timeout(TIMEOUT_S), aiohttp.ClientSession() as session:
                # A redirect would hand the message to an address that nobody has chosen.
                response = await session.post(self._url, data=body, headers=headers, allow_redirects=False)
                reply = await HttpReply.read(response)
        except TimeoutError:
            raise Unavailable(f"no answer within {TIMEOUT_S:g} s") from None
        except Exception as error:
            raise Unavailable(_network_cause(error)) from None
        cause = f"HTTP {reply.status}"
        # Slack names the fault in a word, such as channel_is_archived.
        word = reply.body.strip().decode("ascii", "replace")
        if re.fullmatch(r"[a-z]{2,12}(_[a-z]{2,12}){1,5}", word) and word not in self._url:
            cause += f": {word}"
        if 200 <= reply.status < 300:
            if reply.is_web_page and self._format != "json":
                raise Unavailable(f"{cause}: a web page, such as a network's login page")
        elif reply.status in _MESSAGE_REFUSED and not (reply.is_web_page and b"HTTPS" in reply.body):
            raise Refused(cause)
        else:
            moved = ": a redirect, which is not followed" if 300 <= reply.status < 400 else ""
            raise Unavailable(cause + moved, reply.retry_after_s)

    def _wants(self, item: Notification) -> bool:
        event = item.event
        if event.type == "alarm":
            # A test alarm passes any min_severity, since it is to show that messages arrive.
            least = messages.SEVERITIES.index(self._section.min_severity)
            return messages.severity_rank(event) >= least or event.data.get("rule") == TEST_RULE
        return self._section.plumes and (event.type == "plume" or self._format == "json")

    def _request(self, items: Sequence[Notification]) -> tuple[bytes, dict[str, str]]:
        if self._format == "json":
            document = messages.as_json(self._instrument, items[0].event)
            return data_json(document).encode(), _JSON | {"Idempotency-Key": document["message_id"]}
        title, body, severity = messages.as_text(one_line(self._instrument)[:100], items)
        body = body.encode()[:_MAX_TEXT_BYTES].decode(errors="ignore")
        if self._format == "slack":
            message = {"text": _slack_text(f"{title}\n{body}"), "mrkdwn": False, "unfurl_links": False}
            return json.dumps(message).encode(), _JSON
        if not title.isascii() or "=?" in title:
            title = f"=?UTF-8?B?{base64.b64encode(title.encode()).decode()}?="  # RFC 2047
        headers = {"Title": title, "Priority": _NTFY_PRIORITY[severity]}
        return body.encode(), headers | {"Content-Type": "text/plain; charset=utf-8"}


def _slack_text(text: str) -> str:
    escaped = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Slack ignores a bare @here, but other services that take its format would notify everybody.
    return re.sub(r"(?<!\w)@(?=\w)", "@\u200b", escaped)


def _network_cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "TLS: the certificate is not trusted"
    if isinstance(error, aiohttp.ClientSSLError):
        return "TLS: the handshake failed"
    if isinstance(error, aiohttp.ClientConnectorError):
        number = error.os_error.errno
        known = isinstance(error.os_error, ConnectionError) and number and os.name != "nt"
        return f"cannot connect: {os.strerror(number) if known and number else 'the host is not reachable'}"
    return f"the request failed: {type(error).__name__}"
