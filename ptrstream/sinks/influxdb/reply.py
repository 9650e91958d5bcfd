"""Interpret the reply of InfluxDB 1, 2 or 3, or of a proxy in front of it."""

import json
import os
import re
import ssl

import aiohttp

from ptrstream.sinks.http_reply import HttpReply

# InfluxDB 3 makes a database at the first write, and answers 400 or 422 to any lines if it cannot.
_NO_DATABASE = re.compile("Adding a new database would exceed|db name |invalid character in database")


class Reply(HttpReply):
    """The reply to a request to InfluxDB."""

    @property
    def accepted(self) -> bool:
        # Not 200: that is what the login page of a proxy or a hotel network answers.
        return self.status == 204

    @property
    def rejects_the_lines(self) -> bool:
        """Whether the fault lies in these lines: they would be rejected again, but others need not be."""
        # A TLS port answers plain HTTP with 400, and a web page comes from something other than InfluxDB.
        wrong_scheme = b"HTTP request" in self.body and b"HTTPS" in self.body
        other_fault = wrong_scheme or self.is_web_page or _NO_DATABASE.match(self._message)
        return self.status == 413 or (self.status in (400, 422) and not other_fault)

    @property
    def kept_the_good_lines(self) -> bool:
        """Whether the server says that it wrote the other lines. Versions differ in what they do."""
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
        except ValueError, AttributeError, KeyError, RecursionError:
            pass
        return text


def network_cause(error: Exception) -> str:
    """Describe a failed request in one line. It may quote a secret, so pass it through `Access.clean`."""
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
