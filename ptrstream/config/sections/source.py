"""[source]: where live spectra come from."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from ptrstream.config.fields import Location, Section, Text, between, fold_case
from ptrstream.config.sections.ionicon import IoniconSourceConfig

Start = Annotated[Literal["oldest", "newest"], BeforeValidator(fold_case)]


class FilesSourceConfig(Section):
    kind: Literal["files"] = "files"
    path: Location
    start: Start = "oldest"
    poll_s: Annotated[float, between(0.001, 600, "seconds")] = 0.1


class ZmqConnectionConfig(Section):
    """Keys are read, and asked for, only on connecting, so that `process` needs no secret."""

    kind: str
    address: Text
    keys_file: Location | None = None
    insecure: bool = False

    @field_validator("address")
    @classmethod
    def _connectable(cls, address: str) -> str:
        tcp = re.fullmatch(r"tcp://[^\s/*@]+:([0-9]{1,5})", address)
        if not (tcp and 0 < int(tcp[1]) < 65_536) and not re.fullmatch(r"(ipc|inproc)://.+", address):
            raise ValueError("must name the sender's host and port, such as 'tcp://127.0.0.1:5556'")
        return address


class ZmqSourceConfig(ZmqConnectionConfig):
    kind: Literal["zmq"] = "zmq"


class ForwardSourceConfig(ZmqConnectionConfig):
    kind: Literal["forward"] = "forward"
    start: Start = "oldest"
    timeout_s: Annotated[float, between(0.1, 3600, "seconds")] = 30.0


def _with_kind(value: object) -> object:
    if not isinstance(value, dict):
        return value
    kind = fold_case(value.get("kind", "zmq" if "address" in value else "files"))
    return {**value, "kind": kind}


SourceConfig = Annotated[
    FilesSourceConfig | ZmqSourceConfig | ForwardSourceConfig | IoniconSourceConfig,
    Field(discriminator="kind"),
    BeforeValidator(_with_kind),
]
