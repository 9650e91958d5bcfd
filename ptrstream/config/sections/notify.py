"""[[mqtt]] and [[webhook]]: where alarms and plumes go."""

import ipaddress
import os
import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, field_validator, model_validator

from ptrstream.config.fields import Location, Text, fold_case
from ptrstream.config.secret import read_secret, unquoted
from ptrstream.config.sections.ionicon import IoniconSourceConfig
from ptrstream.config.sections.mqtt import BrokerConfig
from ptrstream.config.sections.sink import NotificationSection
from ptrstream.model import MAX_PEAKS, ConfigError

MQTT_PREFIX, WEBHOOK_PREFIX = "MQTT ", "webhook "
"""How the names of these sinks begin."""
_IONICON_TOPICS = ("ic_command", "datacollection")


class MqttConfig(BrokerConfig, NotificationSection):
    module = "ptrstream.sinks.notify.mqtt"
    name_prefix = MQTT_PREFIX

    topic: Text = "ptrstream"
    values: bool = False
    ions: tuple[Text, ...] | None = None

    @property
    def sink_name(self) -> str:
        return f"{MQTT_PREFIX}{self.url} topic {self.topic}"

    @field_validator("topic")
    @classmethod
    def _prefix(cls, topic: str) -> str:
        topic = topic.rstrip("/")
        if not topic or "+" in topic or "#" in topic or topic[0] == "$" or not topic.isprintable():
            raise ValueError("must be the start of a topic, such as 'lab/van', without +, # or a leading $")
        if topic.casefold().partition("/")[0] in _IONICON_TOPICS:
            raise ValueError("belongs to the instrument's own software, to which nothing is ever published")
        return topic

    @field_validator("ions", mode="before")
    @classmethod
    def _ion_list(cls, ions: object) -> object:
        if isinstance(ions, list | tuple) and not 0 < len(ions) <= MAX_PEAKS:
            raise ValueError(f"must name 1 to {MAX_PEAKS} ions; leave the key out to send all")
        return [ions] if isinstance(ions, str) else ions

    @model_validator(mode="after")
    def _ions_of_values(self) -> Self:
        if self.ions and not self.values:
            raise ValueError("ions chooses among the live values, so it needs values = true")
        return self


class WebhookConfig(NotificationSection):
    """Holds no secret itself, so it can be logged and stored."""

    module = "ptrstream.sinks.notify.webhook"
    name_prefix = WEBHOOK_PREFIX

    url_env: Text | None = None
    url_file: Location | None = None
    format: Annotated[Literal["json", "slack", "ntfy"] | None, BeforeValidator(fold_case)] = None
    min_severity: Annotated[Literal["info", "warning", "critical"], BeforeValidator(fold_case)] = "info"
    plumes: bool = False

    @property
    def sink_name(self) -> str:
        """By where the address is kept, so that a renewed one takes up what the old one was owed."""
        return f"{WEBHOOK_PREFIX}{self.url_file.name if self.url_file else self.url_env}"

    @model_validator(mode="before")
    @classmethod
    def _no_address(cls, data: Any) -> Any:
        if isinstance(data, dict) and ("url" in data or any("://" in str(value) for value in data.values())):
            raise ValueError(
                "the address is a secret: keep it in a file or an environment variable, "
                "and name that in url_file or url_env"
            )
        return data

    @field_validator("url_env")
    @classmethod
    def _variable_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError("must be the bare name of an environment variable, such as 'SLACK_URL'")
        return name

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.url_env is None) == (self.url_file is None):
            raise ValueError("needs either url_env or url_file")
        return self

    def read_url(self) -> str:
        """Read when asked for, so that commands that send nothing need no secret. No message repeats it."""
        if self.url_file is not None:
            place, url = str(self.url_file), read_secret(self.url_file, "one address")
        else:
            place = f"webhook.url_env: the environment variable {self.url_env}"
            if not (url := os.environ.get(str(self.url_env), "")):
                raise ConfigError(f"{place} is not set")
        url = unquoted(url)
        try:
            parts = urlsplit(url)
            valid = (
                parts.scheme in ("http", "https")
                and (parts.hostname or "").encode("idna")
                and parts.port != 0
            )
        except ValueError:
            valid = False
        if not valid or len(url) > 4_000 or " " in url or not url.isprintable():
            raise ConfigError(f"{place} must hold one address that begins with https:// or http://")
        return url


def check_targets(targets: Iterable[MqttConfig], source: object) -> None:
    """ValueError if one of them is the instrument's own broker."""
    for target in targets:
        if isinstance(source, IoniconSourceConfig) and same_listener(
            target, source, [target.host], [source.host]
        ):
            raise ValueError(
                f"{target.url} is the instrument's own broker, to which nothing is ever published"
            )


def same_listener(
    one: BrokerConfig, other: BrokerConfig, hosts: Iterable[str], other_hosts: Iterable[str]
) -> bool:
    """`hosts` are the names or addresses of each. One broker often serves both of MQTT's usual ports."""
    ports_match = one.port == other.port or {one.port, other.port} == {1883, 8883}
    return ports_match and bool({*map(_canonical, hosts)} & {*map(_canonical, other_hosts)})


def _canonical(host: str) -> str:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.casefold().rstrip(".")
    address = getattr(address, "ipv4_mapped", None) or address
    return "localhost" if address.is_loopback or address.is_unspecified else str(address)
