"""What the sections of all sinks have in common."""

from abc import abstractmethod
from typing import ClassVar

from ptrstream.config.fields import Section


class SinkSection(Section):
    """The settings of one sink. A field of `Config` that holds such sections makes the sink known."""

    module: ClassVar[str]
    """The module that implements the sink. `sinks/registry.py` imports it if the config has the section."""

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


class NotificationSection(SinkSection):
    """The settings of a sink that takes only alarms and plumes, so that no result waits for it."""

    name_prefix: ClassVar[str]
    """How `sink_name` begins. The store knows sinks only by name, and recognises this kind by its prefix."""


def takes_results(sink_name: str) -> bool:
    """Return whether the store must keep results until the sink of that name has them."""
    return not any(sink_name.startswith(kind.name_prefix) for kind in NotificationSection.__subclasses__())
