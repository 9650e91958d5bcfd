"""A pool of child processes for tasks, because a damaged file can crash or hang the library that reads it."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ptrstream._support.child_process import ChildLost, ChildProcess, ParentLink
from ptrstream.model import ConfigError, InputError

_TRIES = 2
_KILL_WAIT_S = 5.0


@dataclass(frozen=True, slots=True)
class TaskFailure:
    """This says in one line why a task gave no result. The line may not name the file."""

    message: str

    def __str__(self) -> str:
        return self.message


def attempt(task: Callable[[Any], bytes], item: object) -> bytes | TaskFailure:
    """Return ``task(item)``, or why it failed. A ConfigError is raised, since it would fail every task."""
    try:
        return task(item)
    except ConfigError:
        raise
    except Exception as error:
        if os.environ.get("PTRSTREAM_TRACEBACK"):
            raise
        return TaskFailure(one_line(error))


def one_line(error: BaseException) -> str:
    """Describe an error in one line. The name of its type is added if the error was not expected."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {text}"


class ChildPool:
    """A pool of up to `count` child processes. Each is started when first needed, and then used again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._free = threading.Semaphore(count)
        self._lock = threading.Lock()
        self._idle: list[ChildProcess] = []
        self._all: set[ChildProcess] = set()
        self._closed = False

    def slots(self) -> int:
        """Return how many tasks can run at the same time."""
        return self._count

    def run(self, task: Callable[[Any], bytes], item: object, patience_s: float) -> bytes | TaskFailure:
        """Return ``task(item)`` from a child. The task fails if it sends no `heartbeat` for `patience_s`."""
        with self._free:
            for tried in range(_TRIES):
                with self._lock:
                    if self._closed:
                        break
                    # The second try gets a new process, since an earlier file may have damaged an old one.
                    child = (
                        self._idle.pop() if self._idle and not tried else ChildProcess(__name__, quiet=True)
                    )
                    self._all.add(child)
                child.send((task, item), patience_s)
                try:
                    reply: bytes | TaskFailure | ConfigError = child.receive()
                except ChildLost as loss:
                    child.kill(_KILL_WAIT_S)
                    with self._lock:
                        self._all.discard(child)
                    if loss.hangs:
                        return TaskFailure(f"reading it hung for {patience_s:g} s")
                    continue
                self._idle.append(child)
                if isinstance(reply, ConfigError):
                    raise reply
                return reply
        return TaskFailure("the process that read it crashed or was killed, twice")

    def close(self) -> None:
        """End all children, also those that are busy."""
        with self._lock:
            self._closed = True
            children = list(self._all)
        for child in children:
            child.kill(_KILL_WAIT_S)


def main(parent: ParentLink) -> None:
    """Run the parent's tasks, one after another. This is what each child process does."""
    while True:
        task, item = parent.receive()
        try:
            parent.send(attempt(task, item))
        except ConfigError as error:
            parent.send(ConfigError(str(error)))
