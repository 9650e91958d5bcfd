"""The keys of an MQTT broker, which [source], [[outside]] and [[mqtt]] share."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from ptrstream.config.fields import Location, Section, Text
from ptrstream.config.secret import read_secret, read_variable, variable_name

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_OTHER_SCHEMES = {"": "mqtt", "tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}


class BrokerConfig(Section):
    """The address of an MQTT broker, and how to log in. It holds no secret, so it can be logged and
    stored."""

    url: Text
    """The broker: `mqtt://HOST:1883`, or `mqtts://HOST:8883` for TLS. The port and `mqtt://` may be left
    out."""
    username: Text | None = None
    """The account at the broker."""
    password_env: Annotated[Text, variable_name("MQTT_PASSWORD")] | None = None
    """The environment variable that holds the password. The config itself never holds it."""
    password_file: Location | None = None
    """The file that holds the password, in place of `password_env`."""
    ca_file: Location | None = None
    """A PEM file of the certificates to trust. The broker's certificate and name are always checked.
    Default: those of the system."""
    cert_file: Location | None = None
    """A client certificate, in PEM format."""
    key_file: Location | None = None
    """The key of the client certificate, without a passphrase. Default: the key is in `cert_file`."""

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str) -> str:
        # The url is written to logs and the store. No message here repeats it.
        if any(mark in url for mark in "@?#"):
            raise ValueError("must hold no credentials or query: use username and password_env")
        try:
            parts = urlsplit(url if "://" in url else f"//{url}")
            scheme, host = _OTHER_SCHEMES.get(parts.scheme, parts.scheme), parts.hostname or ""
            valid = scheme in _PORTS and host.encode("idna") and parts.port != 0 and parts.path in ("", "/")
        except ValueError:
            valid = False
        if not valid or re.search(r"\s", url):
            raise ValueError("must look like 'mqtt://127.0.0.1:1883', or 'mqtts://...' for TLS")
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{parts.port or _PORTS[scheme]}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("takes password_env or password_file, not both")
        if (self.password_env or self.password_file) and self.username is None:
            raise ValueError("a password needs a username")
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise ValueError("certificates need TLS: begin the url with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.url.startswith("mqtts:")

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        return int(self.url.rpartition(":")[2])

    def read_password(self) -> str | None:
        """Read the password. This is not done on loading, so commands that do not connect need none."""
        if self.password_env is not None:
            return read_variable(self.password_env, f"password_env of {self.url}")
        if (file := self.password_file) is not None:
            return read_secret(file, f"the password for {self.url}")
        return None
