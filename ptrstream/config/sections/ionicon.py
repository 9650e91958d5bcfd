"""[source] with kind = "ionicon": the MQTT broker of an IoniTOF server."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from ptrstream.config.fields import between, fold_case
from ptrstream.config.sections.mqtt import BrokerConfig


class IoniconSourceConfig(BrokerConfig):
    kind: Literal["ionicon"] = "ionicon"
    duration_s: Annotated[float, between(0.001, 3_600, "seconds")] | None = None
    unit: Annotated[Literal["cps", "counts"] | None, BeforeValidator(fold_case)] = None
