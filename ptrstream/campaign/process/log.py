"""The messages, events and failures of one run of ``ptrstream process``."""

import os
import time
from pathlib import Path
from typing import Protocol

from ptrstream._support.errors import describe_error
from ptrstream.formats.output.event_json import event_line
from ptrstream.formats.output.file import OutputFile
from ptrstream.model import ConfigError, Event

# These go to the events file only. A campaign has thousands of them.
_NOT_SHOWN = ("plume", "plume_onset", "peak_shape")


class Display(Protocol):
    """Where the user follows the run, such as a terminal."""

    def say(self, text: str) -> None:
        """Show a line that stays."""

    def show(self, fraction: float, label: str) -> None:
        """Show how much of the work is done, and which file is being read."""


class RunLog:
    """Shows each message once, writes the events file, and counts what the summary needs."""

    def __init__(self, display: Display) -> None:
        self.display = display
        self.events_file: OutputFile | None = None
        self.failures: list[Event] = []
        self.whole_files = 0
        """The number of inputs that were read without any loss."""
        self.plumes = 0
        self._said: set[str] = set()

    def announce(self, event: Event) -> None:
        """Show an event of the engine, and write it to the events file."""
        self.plumes += event.type == "plume"
        if event.type not in _NOT_SHOWN:
            self.say_once(event.message)
        self.record(event)

    def say_once(self, message: str) -> None:
        """Show a message, unless the same text was shown before."""
        if message not in self._said:
            self._said.add(message)
            self.display.say(message)

    def fail(self, message: str) -> None:
        """Report an input that is lost, wholly or in part. The run goes on, but will end as failed."""
        self.failures.append(Event("bad_file", time.time_ns(), message))
        self.display.say(f"ptrstream: {message}")
        self.record(self.failures[-1])

    def record(self, event: Event) -> None:
        """Write an event to the events file, if there is one."""
        if self.events_file is not None:
            self.events_file.write(event_line(event))


def failure_cause(error: Exception) -> str:
    """Return why one input failed. A fault in the settings would fail them all, so that is raised."""
    if isinstance(error, ConfigError) or os.environ.get("PTRSTREAM_TRACEBACK"):
        raise error
    return describe_error(error)


def with_file_name(path: Path, cause: str) -> str:
    """Put the path in front of `cause`, unless that names the file already."""
    return cause if path.name in cause else f"{path}: {cause}"
