"""What an answer of InfluxDB 1, 2 or 3, or of something in front of it, means."""

import json
import os
import re
import ssl
import time
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple

import aiohttp

MAX_RETRY_AFTER_S = 3_600.0
_MAX_BODY_BYTES = 65_536
# InfluxDB 3 makes a database at the first write, and answers 400 or 422 to any lines if it cannot.
_NO_DATABASE = re.compile("Adding a new database would exceed|db name |invalid character in database")


class Reply(NamedTuple):
    status: int
    body: bytes
    retry_after_s: float = 0.0

    @classmethod
    async def read(cls, response: aiohttp.ClientResponse) -> "Reply":
        body = b""
        async with response:
            while len(body) < _MAX_BODY_BYTES and (more := await response.content.read(_MAX_BODY_BYTES)):
                body += more
        headers = response.headers
        return cls(
            response.status, body, retry_after_s(headers.get("Retry-After", ""), headers.get("Date", ""))
        )

    @property
    def accepted(self) -> bool:
        # Not 200: that is what the login page of a proxy or a hotel network answers.
        return self.status == 204

    @property
    def about_the_data(self) -> bool:
        """The same lines would be rejected again, and others need not be."""
        # A TLS port answers plain HTTP with 400, and a web page comes from something other than InfluxDB.
        wrong_scheme = b"HTTP request" in self.body and b"HTTPS" in self.body
        web_page = self.body.lstrip().startswith(b"<")
        other_fault = wrong_scheme or web_page or _NO_DATABASE.match(self._message)
        return self.status == 413 or (self.status in (400, 422) and not other_fault)

    @property
    def kept_the_good_lines(self) -> bool:
        """Versions differ on what a 400 or 422 leaves written, so only the server's own word counts."""
        return self.status != 413 and b"partial write" in self.body[:200]

    @property
    def cause(self) -> str:
        text = self._message
        return f"HTTP {self.status}: {text}" if text.strip() else f"HTTP {self.status}"

    @property
    def _message(self) -> str:
        text = self.body.decode("utf-8", "replace")
        try:
            answer = json.loads(text)
            text = str(answer.get("message") or answer["error"])
            # InfluxDB 3 lists the lines and their faults apart from the message.
            text += f" {answer['data']}" if answer.get("data") else ""
        except (ValueError, AttributeError, KeyError, RecursionError):
            pass
        return text


def retry_after_s(value: str, server_date: str) -> float:
    """Seconds or a date. A date is compared with the server's own clock, since ours may be far off."""
    if re.fullmatch(r"\s*[0-9]+(\.[0-9]*)?\s*", value):
        return min(float(value), MAX_RETRY_AFTER_S)
    if (then := _unix_s(value)) is None:
        return 0.0
    return min(max(then - (_unix_s(server_date) or time.time()), 0.0), MAX_RETRY_AFTER_S)


def _unix_s(http_date: str) -> float | None:
    try:
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def network_cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        inner = error.certificate_error
        reason = inner.verify_message if isinstance(inner, ssl.SSLCertVerificationError) else inner
        return f"TLS: the certificate is not trusted: {reason}; a private one needs ca_file"
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS: {error}"
    if isinstance(error, aiohttp.ClientConnectorError):
        cause = error.os_error
        # asyncio replaces the system's own words with "Connect call failed".
        if isinstance(cause, ConnectionError) and cause.errno and os.name != "nt":
            return os.strerror(cause.errno)
        return cause.strerror or str(error)
    return str(error) or type(error).__name__
