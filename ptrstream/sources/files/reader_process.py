"""One life of the reading process, as its parent sees it."""

from __future__ import annotations

import contextlib
import json
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from typing import IO, Any

from ptrstream.sources.files.hazards import FOLDER, Place
from ptrstream.sources.files.journal import Items
from ptrstream.sources.files.reader_pipe import Receiver

_LOOK_S = 0.2
_START_S = 120.0
"""Imports can be this slow on a small computer that is still booting."""
_BUFFER_BYTES = 2**21


class ReaderLost(Exception):
    def __init__(self, cause: str, hangs: bool = False) -> None:
        super().__init__(cause)
        self.hangs = hangs


def _channel() -> tuple[IO[bytes], int]:
    """The end to read from, and the one that the reader writes to."""
    if sys.platform == "win32":
        ours, theirs = os.pipe()
    else:
        # A socket moves a long spectrum with a third less work than a pipe.
        ends = socket.socketpair()
        with contextlib.suppress(OSError):
            ends[1].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        for end in ends:
            end.setblocking(True)
        ours, theirs = (end.detach() for end in ends)
    return os.fdopen(ours, "rb", 0), theirs


class ReaderProcess:
    def __init__(self, orders: dict[str, Any], hang_s: float) -> None:
        self.place: Place = FOLDER
        self._hang_s = hang_s
        self._messages = 0
        self._error = ""
        self._killed = False
        self._batches: queue.Queue[Items | None] = queue.Queue(1)
        path = os.pathsep.join(folder or os.curdir for folder in sys.path)
        self._output, its_end = _channel()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ptrstream.sources.files.reader_child"],
                stdin=subprocess.PIPE,
                stdout=its_end,
                bufsize=0,
                env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                # Out of the terminal's reach from the first instant, before it can ignore Ctrl-C itself.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError:
            self._output.close()
            raise
        finally:
            os.close(its_end)
        # A thread does the waiting: Windows cannot poll a pipe, and a process stuck on a share may not die.
        text = json.dumps(orders).encode("ascii") + b"\n"
        threading.Thread(target=self._pump, args=(text,), name="reader-pipe", daemon=True).start()

    @property
    def is_gone(self) -> bool:
        return self._process.poll() is not None

    def take(self, stop: threading.Event) -> Items:
        """The next batch; empty once `stop` is set. Raises ReaderLost."""
        # Silence is counted in looks, so that a computer that was asleep does not blame the reader.
        heard, silent_s = self._messages, 0.0
        while not stop.is_set():
            try:
                items = self._batches.get(timeout=_LOOK_S)
            except queue.Empty:
                silent_s = silent_s + _LOOK_S if heard == self._messages else 0.0
                heard = self._messages
                if silent_s >= (self._hang_s if heard else _START_S):
                    raise ReaderLost(f"no answer for {silent_s:.0f} s", hangs=True) from None
                continue
            if items is None:
                raise ReaderLost(self._error or self._ending())
            return items
        return []

    def kill(self) -> None:
        self._killed = True
        self._process.kill()
        with contextlib.suppress(queue.Empty):
            self._batches.get_nowait()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0.3)

    def _ending(self) -> str:
        try:
            code = self._process.wait(0.5)
        except subprocess.TimeoutExpired:
            return "its messages made no sense"
        with contextlib.suppress(ValueError):
            return signal.Signals(-code).name
        return f"exit status {code:#x}" if code > 255 else f"exit status {code}"

    def _pump(self, orders: bytes) -> None:
        stdin, stdout = self._process.stdin, self._output
        assert stdin is not None
        receiver = Receiver(stdout)
        with stdin, stdout:
            with contextlib.suppress(EOFError, OSError, ValueError, TypeError, KeyError, AttributeError):
                while orders:
                    orders = orders[stdin.write(orders) :]
                while not self._killed:
                    message, items = receiver.receive()
                    self._messages += 1
                    self._error = message.get("error", "")
                    name, row = message.get("at", self.place)
                    self.place = name, row
                    if items:
                        self._hand_over(items)
                    del items
            self._hand_over(None)
        while not self._killed:
            time.sleep(_LOOK_S)
        self._process.wait()

    def _hand_over(self, items: Items | None) -> None:
        while not self._killed:
            with contextlib.suppress(queue.Full):
                self._batches.put(items, timeout=_LOOK_S)
                return
