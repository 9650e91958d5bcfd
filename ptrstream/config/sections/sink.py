"""What the sections of all sinks have in common."""

import importlib
from abc import abstractmethod
from dataclasses import dataclass
from types import GenericAlias
from typing import Any, ClassVar

from pydantic import GetCoreSchemaHandler, SerializeAsAny, TypeAdapter, ValidationInfo
from pydantic_core import CoreSchema, core_schema

from ptrstream.config.fields import Section


class SinkSection(Section):
    """The settings of one sink. A field of `Config` that holds such sections makes the sink known."""

    module: ClassVar[str] = ""
    """The module that implements the sink, if that is not the one that defines this class."""

    @property
    @abstractmethod
    def sink_name(self) -> str:
        """The name under which the store records what this sink has taken.

        It appears in messages, so it holds no secret. A sink whose name changes starts from the beginning.
        """

    @property
    def averaging_period_s(self) -> float:
        """For how long results wait on purpose, to be averaged. The alarms do not count that as a backlog."""
        return 0.0


SinkSections = tuple[SerializeAsAny[SinkSection], ...]


@dataclass(frozen=True, slots=True)
class DefinedIn:
    """Says where the model of a field of `SinkSections` is, so that a sink can be a single file.

    The module is imported only if a config has the section. See docs/developing/adding-a-sink.md.
    """

    module: str
    name: str

    def model(self) -> type[SinkSection]:
        """Import the model and return it."""
        model: type[SinkSection] = getattr(importlib.import_module(self.module), self.name)
        return model

    def __get_pydantic_core_schema__(self, source: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.with_info_before_validator_function(self._validate, handler(source))

    def _validate(self, entries: object, info: ValidationInfo) -> object:
        annotation: Any = GenericAlias(tuple, (self.model(), ...))
        return TypeAdapter(annotation).validate_python(entries, context=info.context)


class NotificationSection(SinkSection):
    """The settings of a sink that takes only alarms and plumes, so that no result waits for it."""

    name_prefix: ClassVar[str]
    """How `sink_name` begins. The store knows sinks only by name, and recognises this kind by its prefix."""


def takes_results(sink_name: str) -> bool:
    """Return whether the store must keep results until the sink of that name has them."""
    return not any(sink_name.startswith(kind.name_prefix) for kind in NotificationSection.__subclasses__())
