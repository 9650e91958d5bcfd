"""[[mqtt]] and [[webhook]]: where alarms and plumes go."""

import ipaddress
import os
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, field_validator, model_validator

from ptrstream.config.fields import IonChoice, Location, Text, fold_case
from ptrstream.config.secret import read_secret, unquoted, variable_name
from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.config.sections.sink import NotificationSection
from ptrstream.config.sections.source import IoniconSourceConfig
from ptrstream.model import ConfigError

"""How the names of these sinks begin."""
_IONICON_TOPICS = ("ic_command", "datacollection")


class MqttConfig(BrokerConfig, NotificationSection):
    """Each entry is an MQTT broker that gets the alarms and plumes. See docs/guide/notifications.md."""

    module = "ptrstream.sinks.notify.mqtt"
    name_prefix = "MQTT "

    topic: Text = "ptrstream"
    """The start of every topic. The name of the instrument follows it. With another topic, the entry
    counts as a new sink."""
    values: bool = False
    """Send the live values too."""
    ions: IonChoice = None
    """The ions of the live values, by name or formula. Default: all."""

    @property
    def sink_name(self) -> str:
        return f"{self.name_prefix}{self.url} topic {self.topic}"

    @field_validator("topic")
    @classmethod
    def _is_a_topic_prefix(cls, topic: str) -> str:
        topic = topic.rstrip("/")
        if not topic or "+" in topic or "#" in topic or topic[0] == "$" or not topic.isprintable():
            raise ValueError("must be the start of a topic, such as 'lab/van', without +, # or a leading $")
        if topic.casefold().partition("/")[0] in _IONICON_TOPICS:
            raise ValueError("belongs to the instrument's own software, to which nothing is ever published")
        return topic

    @model_validator(mode="after")
    def _ions_need_values(self) -> Self:
        if self.ions and not self.values:
            raise ValueError("ions chooses among the live values, so it needs values = true")
        return self


class WebhookConfig(NotificationSection):
    """Each entry is a web address that gets the alarms, such as Slack or ntfy. The address is a secret, so
    the config only says where it is kept. See docs/guide/notifications.md."""

    module = "ptrstream.sinks.notify.webhook"
    name_prefix = "webhook "

    url_env: Annotated[Text, variable_name("SLACK_URL")] | None = None
    """The environment variable that holds the address."""
    url_file: Location | None = None
    """The file that holds the address, in place of `url_env`. It is read again after each failure. Two
    webhooks need different file names."""
    format: Annotated[Literal["json", "slack", "ntfy"] | None, BeforeValidator(fold_case)] = None
    """The form of the messages. Default: `"slack"` for `hooks.slack.com`, `"ntfy"` for hosts that begin
    with `ntfy.`, else `"json"`."""
    min_severity: Annotated[Literal["info", "warning", "critical"], BeforeValidator(fold_case)] = "info"
    """The lowest severity that is sent. A test alarm is always sent."""
    plumes: bool = False
    """Send finished plumes too, whatever `min_severity` is. With the format `"json"`, their onsets are
    sent as well."""

    @property
    def sink_name(self) -> str:
        """The name says where the address is kept, so a renewed address gets the backlog of the old one."""
        return f"{self.name_prefix}{self.url_file.name if self.url_file else self.url_env}"

    @model_validator(mode="before")
    @classmethod
    def _no_address(cls, data: Any) -> Any:
        if isinstance(data, dict) and ("url" in data or any("://" in str(value) for value in data.values())):
            raise ValueError(
                "the address is a secret: keep it in a file or an environment variable, "
                "and name that in url_file or url_env"
            )
        return data

    @model_validator(mode="after")
    def _one_place_for_the_address(self) -> Self:
        if (self.url_env is None) == (self.url_file is None):
            raise ValueError("needs either url_env or url_file")
        return self

    def read_url(self) -> str:
        """Read the address. This is not done on loading, so commands that send nothing need none."""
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
    """Raise ValueError if one of `targets` is the instrument's own broker."""
    for target in targets:
        if isinstance(source, IoniconSourceConfig) and same_broker(
            target, source, [target.host], [source.host]
        ):
            raise ValueError(
                f"{target.url} is the instrument's own broker, to which nothing is ever published"
            )


def same_broker(
    one: BrokerConfig, other: BrokerConfig, hosts: Iterable[str], other_hosts: Iterable[str]
) -> bool:
    """Return whether two configs name the same broker.

    `hosts` and `other_hosts` are their names or addresses. One broker often serves both of MQTT's usual
    ports, so these two count as the same.
    """
    ports_match = one.port == other.port or {one.port, other.port} == {1883, 8883}
    return ports_match and bool({*map(_canonical_host, hosts)} & {*map(_canonical_host, other_hosts)})


def _canonical_host(host: str) -> str:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.casefold().rstrip(".")
    address = getattr(address, "ipv4_mapped", None) or address
    return "localhost" if address.is_loopback or address.is_unspecified else str(address)
