"""What a run of ``ptrstream process`` tells the user, and what it keeps count of."""

import os
import time
from pathlib import Path

from ptrstream.cli.messages import describe
from ptrstream.cli.progress import Progress
from ptrstream.formats.output.event_json import event_line
from ptrstream.formats.output.file import OutputFile
from ptrstream.model import ConfigError, Event

# For programs rather than people.
_UNSPOKEN = ("plume", "plume_onset", "peak_shape")


class Tally:
    def __init__(self) -> None:
        self.progress = Progress()
        self.events: OutputFile | None = None
        self.failures: list[Event] = []
        self.whole_files = self.plumes = 0
        self._told: set[str] = set()

    def announce(self, event: Event) -> None:
        """Plumes are only counted on the terminal: a campaign has thousands."""
        self.plumes += event.type == "plume"
        if event.type not in _UNSPOKEN:
            self.tell(event.message)
        self.record(event)

    def tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self.progress.say(message)

    def fail(self, message: str) -> None:
        self.failures.append(Event("bad_file", time.time_ns(), message))
        self.progress.say(f"ptrstream: {message}")
        self.record(self.failures[-1])

    def record(self, event: Event) -> None:
        if self.events is not None:
            self.events.write(event_line(event))


def cause_of(error: Exception) -> str:
    """Why one input failed. A fault in the settings would fail them all, so it ends the run."""
    if isinstance(error, ConfigError) or os.environ.get("PTRSTREAM_TRACEBACK"):
        raise error
    return describe(error)


def named(path: Path, cause: str) -> str:
    return cause if path.name in cause else f"{path}: {cause}"
