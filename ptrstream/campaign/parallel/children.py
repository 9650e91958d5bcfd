"""Tasks run in child processes, because a damaged file can crash or hang the HDF5 library.

The children are fresh interpreters on every system. They are not made with `multiprocessing`, which a Dask
worker may not use. Pickle passes only through the pipes between a process and its own child.
"""

from __future__ import annotations

import contextlib
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

from ptrstream.model import ConfigError, InputError

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_STARTUP_S = 120.0
_GRACE_S = 30.0
_TRIES = 2
_BEAT_S = 0.2
_ENDED = object()


@dataclass(frozen=True, slots=True)
class TaskFailure:
    """Why a task gave no result, in one line that may not name the file."""

    message: str

    def __str__(self) -> str:
        return self.message


def attempt(task: Callable[[Any], bytes], item: object) -> bytes | TaskFailure:
    try:
        return task(item)
    except ConfigError:
        raise
    except Exception as error:
        if os.environ.get("PTRSTREAM_TRACEBACK"):
            raise
        return TaskFailure(one_line(error))


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {text}"


class Children:
    """Up to `count` children, each started when first needed and then used again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._free = threading.Semaphore(count)
        self._lock = threading.Lock()
        self._idle: list[_Child] = []
        self._all: set[_Child] = set()
        self._closed = False

    def slots(self) -> int:
        return self._count

    def run(self, task: Callable[[Any], bytes], item: object, patience_s: float) -> bytes | TaskFailure:
        request = pickle.dumps((task, item, patience_s))
        with self._free:
            for tried in range(_TRIES):
                with self._lock:
                    if self._closed:
                        break
                    # The second try is in a new process, lest an earlier file has spoilt this one.
                    child = self._idle.pop() if self._idle and not tried else _Child()
                    self._all.add(child)
                reply = child.ask(request, patience_s)
                if isinstance(reply, bytes | TaskFailure | Exception):
                    self._idle.append(child)
                    if isinstance(reply, Exception):
                        raise reply
                    return reply
                child.end()
                with self._lock:
                    self._all.discard(child)
                if reply is not _ENDED:
                    return TaskFailure(f"reading it hung for {patience_s:g} s")
        return TaskFailure("the process that read it crashed or was killed, twice")

    def close(self) -> None:
        with self._lock:
            self._closed = True
            children = list(self._all)
        for child in children:
            child.end()


class _Child:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("PTRSTREAM_TRACEBACK") else subprocess.DEVNULL,
            env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
        )
        self._replies: queue.SimpleQueue[object] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def ask(self, request: bytes, patience_s: float) -> object:
        """The reply, `_ENDED` if the child died, or None if it fell silent."""
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):
            self._process.stdin.write(request)
            self._process.stdin.flush()
        try:
            # The first sign of life comes when the task's modules are loaded.
            reply = self._replies.get(timeout=max(patience_s, _STARTUP_S))
            while reply is None:
                reply = self._replies.get(timeout=patience_s)
        except queue.Empty:
            return None
        return reply

    def end(self) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        # A process that waits for a dead network share may not die.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe, contextlib.suppress(Exception):
            while True:
                self._replies.put(pickle.load(pipe))
        self._replies.put(_ENDED)


class _Pulse:
    """The child's side of the pipe."""

    pipe: IO[bytes] | None = None
    patience_s = 0.0
    last = 0.0

    @classmethod
    def send(cls, reply: object) -> None:
        assert cls.pipe is not None
        try:
            pickle.dump(reply, cls.pipe)
            cls.pipe.flush()
        except OSError:
            os._exit(1)

    @classmethod
    def beat(cls) -> None:
        cls.last = time.monotonic()
        # Ends a child that hangs after its parent was killed. This watchdog needs no interpreter lock.
        faulthandler.dump_traceback_later(cls.patience_s + _GRACE_S, exit=True)
        cls.send(None)


def alive() -> None:
    """For a task to call as it goes, to show that it does not hang. Cheap, and idle outside a child."""
    if _Pulse.pipe is not None and time.monotonic() - _Pulse.last > _BEAT_S:
        _Pulse.beat()


def serve() -> None:
    """The child's life. Ctrl-C is for the parent, which then ends its children."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _Pulse.pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        try:
            task, item, _Pulse.patience_s = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        _Pulse.beat()
        try:
            _Pulse.send(attempt(task, item))
        except ConfigError as error:
            _Pulse.send(ConfigError(str(error)))
        faulthandler.cancel_dump_traceback_later()
