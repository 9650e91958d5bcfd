"""An MQTT broker: its address, TLS, and where the password is kept."""

import os
import re
from typing import Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from ptrstream.config.fields import Location, Section, Text
from ptrstream.config.secret import read_secret
from ptrstream.model import ConfigError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_OTHER_SCHEMES = {"": "mqtt", "tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}


class BrokerConfig(Section):
    """Holds no secret itself, so it can be logged and stored."""

    url: Text
    username: Text | None = None
    password_env: Text | None = None
    password_file: Location | None = None
    ca_file: Location | None = None
    cert_file: Location | None = None
    key_file: Location | None = None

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

    @field_validator("password_env")
    @classmethod
    def _variable_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError("must be the bare name of an environment variable, such as 'MQTT_PASSWORD'")
        return name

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
        """Read when asked for, so that commands that connect to nothing need no secret."""
        if (variable := self.password_env) is not None:
            if not os.environ.get(variable):
                # What does not look like a variable's name may be the secret, typed in the wrong key.
                name = f" {variable}" if variable.isupper() else ""
                raise ConfigError(f"password_env of {self.url}: the environment variable{name} is not set")
            return os.environ[variable]
        if (file := self.password_file) is not None:
            return read_secret(file, f"the password for {self.url}")
        return None
