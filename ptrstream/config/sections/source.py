"""[source]: where live spectra come from."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from ptrstream.config.fields import Location, Section, Text, between, fold_case
from ptrstream.config.sections.broker import BrokerConfig

_FirstFile = Annotated[Literal["oldest", "newest"], BeforeValidator(fold_case)]


class FilesSourceConfig(Section):
    """Follows the files that the instrument writes. See docs/reference/formats.md."""

    kind: Literal["files"] = "files"
    """Chooses this source. Default: this kind, if there is no `address`."""
    path: Location
    """The folder that the instrument writes to. Its subfolders are included."""
    start: _FirstFile = "oldest"
    """The file to begin with, at the first start."""
    poll_s: Annotated[float, between(0.001, 600, "seconds")] = 0.1
    """The time between checks for new spectra. After a check that found some, the pause is three times as
    long, but at most 0.19 s longer."""


class ZmqConnectionConfig(Section):
    """The keys of both sources that connect over ZMQ.

    The encryption keys are read only on connecting, so that `process` needs no secret.
    """

    kind: str
    address: Text
    """The sender to connect to, such as `"tcp://127.0.0.1:5556"`."""
    keys_file: Location | None = None
    """The file with the daemon's encryption keys. Default: the text in `PTRSTREAM_ZMQ_KEYS`, else no keys."""
    insecure: bool = False
    """Allows a connection without keys to an `address` that is not loopback."""

    @field_validator("address")
    @classmethod
    def _connectable(cls, address: str) -> str:
        tcp = re.fullmatch(r"tcp://[^\s/*@]+:([0-9]{1,5})", address)
        if not (tcp and 0 < int(tcp[1]) < 65_536) and not re.fullmatch(r"(ipc|inproc)://.+", address):
            raise ValueError("must name the sender's host and port, such as 'tcp://127.0.0.1:5556'")
        return address


class ZmqSourceConfig(ZmqConnectionConfig):
    """Subscribes to spectra that are published over ZMQ. See docs/guide/forward.md."""

    kind: Literal["zmq"] = "zmq"
    """Chooses this source. Default: this kind, if there is an `address`."""


class ForwardSourceConfig(ZmqConnectionConfig):
    """Gets spectra from `ptrstream forward`, which runs on the instrument's computer. See
    docs/guide/forward.md."""

    kind: Literal["forward"] = "forward"
    """Chooses this source. Default: required."""
    start: _FirstFile = "oldest"
    """The file to begin with, at the first start."""
    timeout_s: Annotated[float, between(0.1, 3600, "seconds")] = 30.0
    """How long the link may be silent."""


class IoniconSourceConfig(BrokerConfig):
    """Gets spectra from the MQTT broker of an IoniTOF server. See docs/guide/mqtt.md."""

    kind: Literal["ionicon"] = "ionicon"
    """Chooses this source. Default: required."""
    duration_s: Annotated[float, between(0.001, 3_600, "seconds")] | None = None
    """The duration of one spectrum. Default: measured."""
    unit: Annotated[Literal["cps", "counts"] | None, BeforeValidator(fold_case)] = None
    """The unit of the samples. Default: from the data."""


def _with_kind(value: object) -> object:
    """Fill in `kind`, which pydantic needs to choose the model."""
    if not isinstance(value, dict):
        return value
    kind = fold_case(value.get("kind", "zmq" if "address" in value else "files"))
    return {**value, "kind": kind}


SourceConfig = Annotated[
    FilesSourceConfig | ZmqSourceConfig | ForwardSourceConfig | IoniconSourceConfig,
    Field(discriminator="kind"),
    BeforeValidator(_with_kind),
]
