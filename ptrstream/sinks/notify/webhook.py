"""A webhook: Slack, ntfy or plain JSON. Its address is a secret, so no cause quotes a library or a server."""

import asyncio
import base64
import contextlib
import json
import os
import re
from collections.abc import Sequence
from urllib.parse import urlsplit

import aiohttp

from ptrstream.config.sections.alarms import TEST_RULE
from ptrstream.config.sections.notify import WebhookConfig
from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import InputError
from ptrstream.sinks.delivery.protocol import Refused, Unavailable
from ptrstream.sinks.influxdb.reply import Reply
from ptrstream.sinks.notify import messages as wording
from ptrstream.store.notifications import Notification, NotificationQueue

TIMEOUT_S = 20.0
_SINGLY = 4
"""More messages than this, waiting for people, become one."""
_PAGE, _DIGEST_PAGE = 50, 20_000
_MAX_TEXT_BYTES = 3_500  # ntfy turns more than 4,096 into an attachment.
_NTFY_PRIORITY = {None: "2", "info": "3", "warning": "4", "critical": "5"}
_ABOUT_THE_MESSAGE = (400, 409, 413, 415, 422)
_JSON = {"Content-Type": "application/json"}


class WebhookChannel:
    last_retry_s = 30.0

    def __init__(self, target: WebhookConfig, instrument: str) -> None:
        self.name = target.sink_name
        self._target = target
        self._instrument = instrument
        self._url = target.read_url()

    @property
    def _format(self) -> str:
        host = urlsplit(self._url).hostname or ""
        told = "slack" if host == "hooks.slack.com" else "ntfy" if host.startswith("ntfy.") else "json"
        return self._target.format or told

    def read(self, news: NotificationQueue) -> tuple[list[Notification], int]:
        return news.pending(_PAGE) if self._format == "json" else news.pending(_DIGEST_PAGE, brief=True)

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        wanted = [item for item in items if self._wants(item)]
        return [wanted] if self._format != "json" and len(wanted) > _SINGLY else [[item] for item in wanted]

    async def connect(self) -> None:
        """Each message has a connection of its own: one that had idled for hours might be dead."""

    async def caught_up(self, news: NotificationQueue) -> None:
        """A webhook keeps no state."""

    async def close(self, *, orderly: bool) -> None:
        """Follows each failure, so this takes up a renewed address."""
        with contextlib.suppress(InputError):
            self._url = self._target.read_url()

    async def send(self, items: Sequence[Notification]) -> None:
        body, headers = self._request(items)
        try:
            async with asyncio.timeout(TIMEOUT_S), aiohttp.ClientSession() as session:
                # A redirect would hand the message to an address that nobody has chosen.
                response = await session.post(self._url, data=body, headers=headers, allow_redirects=False)
                reply = await Reply.read(response)
        except TimeoutError:
            raise Unavailable(f"no answer within {TIMEOUT_S:g} s") from None
        except Exception as error:
            raise Unavailable(_network_cause(error)) from None
        cause = f"HTTP {reply.status}"
        # Slack names the fault in a word, such as channel_is_archived.
        word = reply.body.strip().decode("ascii", "replace")
        if re.fullmatch(r"[a-z]{2,12}(_[a-z]{2,12}){1,5}", word) and word not in self._url:
            cause += f": {word}"
        web_page = reply.body.lstrip().startswith(b"<")
        if 200 <= reply.status < 300:
            if web_page and self._format != "json":
                raise Unavailable(f"{cause}: a web page, such as a network's login page")
        elif reply.status in _ABOUT_THE_MESSAGE and not (web_page and b"HTTPS" in reply.body):
            raise Refused(cause)
        else:
            moved = ": a redirect, which is not followed" if 300 <= reply.status < 400 else ""
            raise Unavailable(cause + moved, reply.retry_after_s)

    def _wants(self, item: Notification) -> bool:
        event = item.event
        if event.type == "alarm":
            # A test is to show that the way is open.
            least = wording.SEVERITIES.index(self._target.min_severity)
            return wording.rank(event) >= least or event.data.get("rule") == TEST_RULE
        return self._target.plumes and (event.type == "plume" or self._format == "json")

    def _request(self, items: Sequence[Notification]) -> tuple[bytes, dict[str, str]]:
        if self._format == "json":
            document = wording.document(self._instrument, items[0].event)
            return data_json(document).encode(), _JSON | {"Idempotency-Key": document["message_id"]}
        title, body, severity = wording.text(one_line(self._instrument)[:100], items)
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
    # Slack calls nobody for a bare @here, but others that take its format do.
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
