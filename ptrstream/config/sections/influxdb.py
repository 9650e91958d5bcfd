"""[[influxdb]]: a server to send results to, and where its secrets are kept."""

import os
import re
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator, model_validator

from ptrstream.config.fields import Location, Text, between
from ptrstream.config.secret import read_secret, unquoted
from ptrstream.config.sections.sink import SinkSection
from ptrstream.model import MAX_PEAKS, ConfigError


class InfluxDBConfig(SinkSection):
    module = "ptrstream.sinks.influxdb.sink"

    url: Text
    database: Text | None = None
    bucket: Text | None = None
    org: Text | None = None
    username: Text | None = None
    password: SecretStr | None = None
    password_env: Text | None = None
    password_file: Location | None = None
    token: SecretStr | None = None
    token_env: Text | None = None
    token_file: Location | None = None
    ca_file: Location | None = None
    ions: tuple[Text, ...] | None = None
    channels: tuple[Text, ...] | None = None
    average_s: Annotated[float, between(0.1, 3_600, "seconds")] | None = None

    @property
    def sink_name(self) -> str:
        """Leaves out what is chosen and averaged: a change to that must not send the whole store again."""
        place = f"database {self.database}" if self.bucket is None else f"bucket {self.org}/{self.bucket}"
        return f"InfluxDB {self.url} {place}"

    @property
    def averaging_period_s(self) -> float:
        return self.average_s or 0.0

    @field_validator("ions", mode="before")
    @classmethod
    def _ion_list(cls, ions: object) -> object:
        if isinstance(ions, list | tuple) and not 0 < len(ions) <= MAX_PEAKS:
            raise ValueError(f"must name 1 to {MAX_PEAKS} ions; leave the key out to send all")
        return [ions] if isinstance(ions, str) else ions

    @field_validator("channels", mode="before")
    @classmethod
    def _channel_list(cls, channels: object) -> object:
        return [channels] if isinstance(channels, str) else channels

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str) -> str:
        # The url is written to logs and the store. No message here repeats it.
        if any(mark in url for mark in "@?#"):
            raise ValueError("must hold no credentials or query: use username, password_env or token_env")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or re.search(r"\s", url):
            raise ValueError("must look like 'http://127.0.0.1:8086'")
        return url.rstrip("/")

    @field_validator("password_env", "token_env")
    @classmethod
    def _variable_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError("must be the bare name of an environment variable, such as 'INFLUX_TOKEN'")
        return name

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.database is None) == (self.bucket is None):
            raise ValueError("needs either database (the 1.x API), or bucket and org (the v2 API)")
        if (self.bucket is None) != (self.org is None):
            raise ValueError("bucket and org go together")
        passwords = sum(way is not None for way in (self.password, self.password_env, self.password_file))
        tokens = sum(way is not None for way in (self.token, self.token_env, self.token_file))
        if passwords + tokens > 1:
            raise ValueError("takes one secret: one of the token keys or one of the password keys")
        if passwords and self.username is None:
            raise ValueError("a password needs a username")
        if self.ca_file is not None and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file needs a url that starts with https://")
        return self

    def read_token(self) -> str | None:
        """Read when asked for, so that commands that send nothing need no secret."""
        token = _read("token", self.token, self.token_env, self.token_file)
        if token is None and self.bucket is not None and self.username is None:
            token = os.environ.get("INFLUX_TOKEN")
        token = unquoted(token or "")
        # An HTTP library would refuse such a header, and quote it in doing so.
        if not (token.isascii() and token.isprintable()):
            place = f"{self.token_file}: " if self.token_file else ""
            raise ConfigError(f"{place}the token for {self.url} must be one line of ASCII")
        return token or None

    def read_password(self) -> str | None:
        return _read("password", self.password, self.password_env, self.password_file)


def _read(key: str, literal: SecretStr | None, variable: str | None, file: Path | None) -> str | None:
    if variable is not None:
        if not os.environ.get(variable):
            # What does not look like a variable's name may be the secret, typed in the wrong key.
            name = f" {variable}" if variable.isupper() else ""
            raise ConfigError(f"influxdb.{key}_env: the environment variable{name} is not set")
        return os.environ[variable]
    if file is not None:
        return read_secret(file, f"the InfluxDB {key}")
    return None if literal is None else literal.get_secret_value()
