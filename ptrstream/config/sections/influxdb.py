"""[[influxdb]]: a server to send results to, and where its secrets are kept."""

import os
import re
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator, model_validator

from ptrstream.config.fields import IonChoice, Location, Text, between
from ptrstream.config.secret import read_secret, read_variable, unquoted, variable_name
from ptrstream.config.sections.sink import SinkSection
from ptrstream.model import ConfigError


class InfluxDBConfig(SinkSection):
    """Each entry is a server that gets the results. Give either `database`, or `bucket` and `org`. Give at
    most one password or token. See docs/guide/influxdb.md."""

    module = "ptrstream.sinks.influxdb.sink"

    url: Text
    """The server, such as `"http://127.0.0.1:8086"`. Credentials in it are refused."""
    database: Text | None = None
    """The database to write to, through the 1.x API."""
    bucket: Text | None = None
    """The bucket to write to, through the v2 API. For InfluxDB 3, give its database here."""
    org: Text | None = None
    """The organisation of the bucket. For InfluxDB 3, give any text."""
    username: Text | None = None
    """The account, for a 1.x server with authentication."""
    password: SecretStr | None = None
    """The password itself. Anyone who can read the config can then use it."""
    password_env: Annotated[Text, variable_name("INFLUX_TOKEN")] | None = None
    """The environment variable that holds the password."""
    password_file: Location | None = None
    """The file that holds the password."""
    token: SecretStr | None = None
    """The token itself. Anyone who can read the config can then use it."""
    token_env: Annotated[Text, variable_name("INFLUX_TOKEN")] | None = None
    """The environment variable that holds the token. Default: `INFLUX_TOKEN`, for a bucket with no other
    secret and no `username`."""
    token_file: Location | None = None
    """The file that holds the token."""
    ca_file: Location | None = None
    """For `https`: a PEM file of the certificates to trust. The check cannot be turned off. Default: those
    of the system."""
    ions: IonChoice = None
    """Send only these ions, by name (in any letter case) or formula. One that is not in the peak list
    gives a `notice`. Default: all."""
    channels: tuple[Text, ...] | None = None
    """Send only these channels; `[]` sends none. One that a spectrum lacks gives a `notice`. Default: all."""
    average_s: Annotated[float, between(0.1, 3_600, "seconds")] | None = None
    """Send means over periods of this length. Default: every spectrum is sent."""

    @property
    def sink_name(self) -> str:
        """The name omits `ions`, `channels` and `average_s`, so changing them sends nothing again."""
        place = f"database {self.database}" if self.bucket is None else f"bucket {self.org}/{self.bucket}"
        return f"InfluxDB {self.url} {place}"

    @property
    def averaging_period_s(self) -> float:
        return self.average_s or 0.0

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

    @model_validator(mode="after")
    def _one_api_and_one_secret(self) -> Self:
        if (self.database is None) == (self.bucket is None):
            raise ValueError("needs either database (the 1.x API), or bucket and org (the v2 API)")
        if (self.bucket is None) != (self.org is None):
            raise ValueError("bucket and org go together")
        passwords = sum(given is not None for given in (self.password, self.password_env, self.password_file))
        tokens = sum(given is not None for given in (self.token, self.token_env, self.token_file))
        if passwords + tokens > 1:
            raise ValueError("takes one secret: one of the token keys or one of the password keys")
        if passwords and self.username is None:
            raise ValueError("a password needs a username")
        if self.ca_file is not None and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file needs a url that starts with https://")
        return self

    def read_token(self) -> str | None:
        """Read the token. This is not done on loading, so commands that send nothing need none."""
        token = _read_credential("token", self.token, self.token_env, self.token_file)
        if token is None and self.bucket is not None and self.username is None:
            token = os.environ.get("INFLUX_TOKEN")
        token = unquoted(token or "")
        # An HTTP library would refuse such a header, and quote it in doing so.
        if not (token.isascii() and token.isprintable()):
            place = f"{self.token_file}: " if self.token_file else ""
            raise ConfigError(f"{place}the token for {self.url} must be one line of ASCII")
        return token or None

    def read_password(self) -> str | None:
        """Read the password, if there is one."""
        return _read_credential("password", self.password, self.password_env, self.password_file)


def _read_credential(
    key: str, literal: SecretStr | None, variable: str | None, file: Path | None
) -> str | None:
    if variable is not None:
        return read_variable(variable, f"influxdb.{key}_env")
    if file is not None:
        return read_secret(file, f"the InfluxDB {key}")
    return None if literal is None else literal.get_secret_value()
