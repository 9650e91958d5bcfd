"""The login and the TLS settings for an InfluxDB server, and how its secret is kept out of messages."""

import base64
import contextlib
import json
import ssl
from urllib.parse import quote

from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.model import ConfigError, InputError

_MAX_CAUSE_CHARACTERS = 300
_FRAGMENT_LENGTH = 8
"""Any part of a secret that is this long is hidden."""


class Access:
    """Holds the HTTP `headers` and the `tls` context for one server.

    Creating it raises `ConfigError` for a missing secret or a bad CA file.
    """

    def __init__(self, target: InfluxDBConfig) -> None:
        self.headers: dict[str, str] = {}
        self._target = target
        self._fragments: set[str] = set()
        self._read()
        self.tls: ssl.SSLContext | None = None
        if target.ca_file is not None:
            try:
                self.tls = ssl.create_default_context(cafile=target.ca_file)
            except OSError as error:
                cause = (
                    "holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
                )
                raise ConfigError(f"{target.ca_file}: influxdb.ca_file: {cause}") from None
            # By default Python insists on extensions that home-made certificates often lack.
            self.tls.verify_flags &= ~ssl.VERIFY_X509_STRICT

    def reread(self) -> None:
        """Read the secret again. Keep the old one while its file is missing or empty."""
        with contextlib.suppress(InputError):
            self._read()

    def clean(self, cause: str) -> str:
        """Return `cause` as one short line, with every fragment of the secret replaced by stars.

        Causes are logged and stored, and a server may quote a request's headers, or part of them.
        """
        text = cause[: 10 * _MAX_CAUSE_CHARACTERS]
        characters = list(text)
        for fragment in self._fragments:
            at = -1
            while (at := text.find(fragment, at + 1)) >= 0:
                characters[at : at + len(fragment)] = "*" * len(fragment)
        return " ".join("".join(characters).split())[:_MAX_CAUSE_CHARACTERS]

    def _read(self) -> None:
        target = self._target
        secret = target.read_token() or target.read_password() or ""
        pair = f"{target.username}:{secret}"
        basic = base64.b64encode(pair.encode()).decode("ascii")
        forms = [secret, quote(secret, safe=""), json.dumps(secret)[1:-1], repr(secret.encode())[2:-1]]
        if target.username is not None:
            # InfluxDB 1.8 and later take a password on the v2 API in the form of a token.
            self.headers = {"Authorization": f"Basic {basic}" if target.bucket is None else f"Token {pair}"}
            forms.append(basic)
        elif secret:
            self.headers = {"Authorization": f"Token {secret}"}
        # The old secrets stay hidden, since a reply to one may still come. The set is replaced and not
        # changed, because `clean` may be reading it on another thread.
        self._fragments = self._fragments | {
            form[at : at + _FRAGMENT_LENGTH]
            for form in forms
            if form
            for at in range(max(len(form) - _FRAGMENT_LENGTH, 0) + 1)
        }
