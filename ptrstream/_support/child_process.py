"""Run work in a child process, so that a crash or a hang in a library does not end the main program.

The parent makes a `ChildProcess` for a module. The child imports that module and calls its `main(parent)`
with a `ParentLink`. Both sides then `send` and `receive` Python objects. While it works, the child calls
`heartbeat`. If the child dies or stays silent, the parent's `receive` raises `ChildLost`. A child ends when
its parent ends, even if the parent is killed.

The child is a fresh interpreter on every system. `multiprocessing` is not used, because a Dask worker may not
start processes with it. Pickle passes only between a process and its own child.

With ``PTRSTREAM_TRACEBACK=1`` in the environment, a child's tracebacks and its `print` output are shown.
"""

import contextlib
import faulthandler
import importlib
import io
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal, NoReturn, cast

from ptrstream._support.pipe_messages import Parts, pack, read_parts, unpack, write_parts

HEARTBEAT_S = 0.2
"""A child that has nothing new to say sends at most one heartbeat in this time."""

_POLL_S = 0.2
_START_S = 120.0
"""How long the child's imports may take. They can be this slow on a small computer that is still booting."""
_FROZEN_S = 120.0
"""A child in which no Python thread can run ends itself, this long after its parent would have given up."""
_SOCKET_BUFFER_BYTES = 2**21
_PR_SET_PDEATHSIG = 1


class ChildLost(Exception):
    """The child process has crashed or, if `hangs` is true, has been silent for too long."""

    def __init__(self, cause: str, hangs: bool = False) -> None:
        super().__init__(cause)
        self.hangs = hangs


class ChildProcess:
    """One child process, as its parent sees it. The owner must call `kill` in the end."""

    def __init__(self, module: str, *, quiet: bool = False) -> None:
        """Start the child, or raise OSError. If it is `quiet`, its standard error is hidden."""
        self.status: Any = None
        """The last status that the child has sent. After a crash, it shows where the child was."""
        self._hang_s = _START_S
        self._heard = 0
        """The number of messages, heartbeats included, since the last `send`."""
        self._error = ""
        self._killed = threading.Event()
        self._sending = threading.Lock()
        # The queue holds one message, so a child that is faster than its parent has to wait.
        self._messages: queue.Queue[object] = queue.Queue(1)
        started: Future[subprocess.Popen[bytes]] = Future()
        # A thread does the waiting, because Windows cannot poll a pipe.
        threading.Thread(target=self._listen, args=(module, quiet, started), name=module, daemon=True).start()
        self._process = started.result()

    @property
    def has_ended(self) -> bool:
        """Whether the process is gone. One that waits for a dead network share can outlive `kill`."""
        return self._process.poll() is not None

    def send(self, request: object, hang_s: float) -> None:
        """Send a request without waiting. While the child works on it, it may be silent for `hang_s`."""
        self._hang_s, self._heard = hang_s, 0
        parts = pack((request, hang_s))

        def write() -> None:
            # If the child is dead, `receive` reports that.
            with self._sending, contextlib.suppress(OSError, ValueError):
                write_parts(cast(io.FileIO, self._process.stdin), parts)

        threading.Thread(target=write, daemon=True).start()

    def receive(self, stop: threading.Event | None = None) -> Any:
        """Wait for the child's next message, and return it. Return None once `stop` is set.

        Raises ChildLost.
        """
        # Silence is counted in polls, not by the clock, so that a computer that slept does not blame a child.
        heard, silent_s = self._heard, 0.0
        while not (stop and stop.is_set()):
            try:
                message = self._messages.get(timeout=_POLL_S)
            except queue.Empty:
                if self._killed.is_set():
                    raise ChildLost("it was stopped") from None
                silent_s = silent_s + _POLL_S if heard == self._heard else 0.0
                heard = self._heard
                if silent_s >= (self._hang_s if heard else max(self._hang_s, _START_S)):
                    raise ChildLost(f"no answer for {silent_s:.0f} s", hangs=True) from None
                continue
            if message is EOFError:
                raise ChildLost(self._error or self._exit_cause())
            return message
        return None

    def kill(self, wait_s: float) -> None:
        """End the child, and wait up to `wait_s` until it is gone."""
        self._killed.set()
        self._process.kill()
        with contextlib.suppress(queue.Empty):
            self._messages.get_nowait()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(wait_s)

    def _exit_cause(self) -> str:
        try:
            code = self._process.wait(0.5)
        except subprocess.TimeoutExpired:
            return "its messages made no sense"
        with contextlib.suppress(ValueError):
            return signal.Signals(-code).name
        return f"exit status {code:#x}" if code > 255 else f"exit status {code}"

    def _listen(self, module: str, quiet: bool, started: Future[subprocess.Popen[bytes]]) -> None:
        """Start the child, read its messages, and clear up after it.

        Linux kills the child when the thread that started it ends. So it must be started by this thread.
        """
        try:
            process, output = _start(module, quiet)
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(process)
        with output:
            # A child whose memory is damaged may send anything, so any error here counts as a crash.
            with contextlib.suppress(Exception):
                while not self._killed.is_set():
                    kind, self.status, content = unpack(read_parts(output))
                    self._heard += 1
                    if kind == "error":
                        self._error = content
                    elif kind == "message":
                        self._hand_over(content)
                    del content  # It may hold large spectra.
            self._hand_over(EOFError)
            self._killed.wait()
        with self._sending, contextlib.suppress(OSError):
            assert process.stdin is not None
            process.stdin.close()
        process.wait()

    def _hand_over(self, message: object) -> None:
        while not self._killed.is_set():
            with contextlib.suppress(queue.Full):
                self._messages.put(message, timeout=_POLL_S)
                return


def _start(module: str, quiet: bool) -> tuple[subprocess.Popen[bytes], io.FileIO]:
    """Start a child. Return it, and the stream on which its messages arrive."""
    if sys.platform == "win32":
        ours, theirs = os.pipe()
    else:
        # A socket moves a long spectrum with a third less work than a pipe.
        ends = socket.socketpair()
        with contextlib.suppress(OSError):
            ends[1].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES)
        for end in ends:
            end.setblocking(True)
        ours, theirs = (end.detach() for end in ends)
    search_path = os.pathsep.join(folder or os.curdir for folder in sys.path)
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import run_child; run_child()", module],
            stdin=subprocess.PIPE,
            stdout=theirs,
            stderr=subprocess.DEVNULL if quiet and not os.environ.get("PTRSTREAM_TRACEBACK") else None,
            bufsize=0,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": search_path},
            # With these, Ctrl-C in the terminal never reaches the child, not even while it starts.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError:
        os.close(ours)
        raise
    finally:
        os.close(theirs)
    return process, io.FileIO(ours, "rb")


class ParentLink:
    """The child's connection to its parent. It also ends the child when the parent has ended."""

    def __init__(self) -> None:
        # Both streams are moved to other handles. What a library prints must not get between the messages.
        # On Windows, a library that looks at stdin while it loads, as scipy does, would wait for our read.
        self._input, self._output = io.FileIO(os.dup(0), "rb"), io.FileIO(os.dup(1), "wb")
        self._nowhere = Path(os.devnull).open("r+b")  # noqa: SIM115
        os.dup2(self._nowhere.fileno(), 0)
        os.dup2(2 if os.environ.get("PTRSTREAM_TRACEBACK") else self._nowhere.fileno(), 1)
        self._requests: queue.SimpleQueue[Parts] = queue.SimpleQueue()
        self._status: object = None
        self._timer_lock = threading.Lock()
        self._sent_at = self._hang_s = 0.0
        if sys.platform == "linux":
            import ctypes

            with contextlib.suppress(OSError, AttributeError):
                ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        for target in (self._read_requests, self._watch_for_freeze):
            threading.Thread(target=target, daemon=True).start()

    def receive(self) -> Any:
        """Wait for the parent's next request, and return it."""
        request, self._hang_s = unpack(self._requests.get())
        self._restart_freeze_timer()
        # Unpacking has imported the request's modules. From this heartbeat on, the parent applies `hang_s`.
        self._write("heartbeat")
        return request

    def send(self, message: object, status: object = None) -> None:
        """Send a message, and with it a new `status` if one is given."""
        self._status = status or self._status
        self._write("message", message)

    def heartbeat(self, status: object = None) -> None:
        """Show that the child does not hang. A new `status` is sent at once."""
        if (status and status != self._status) or time.monotonic() - self._sent_at >= HEARTBEAT_S:
            self._status = status or self._status
            self._write("heartbeat")

    def exit_with(self, error: Exception) -> NoReturn:
        """End the child, and give the parent the cause."""
        if os.environ.get("PTRSTREAM_TRACEBACK"):
            traceback.print_exception(error)
        self._write("error", " ".join(f"{type(error).__name__}: {error}".split())[:300])
        os._exit(1)

    def _write(self, kind: Literal["message", "heartbeat", "error"], content: object = None) -> None:
        self._sent_at = time.monotonic()
        try:
            write_parts(self._output, pack((kind, self._status, content)))
        except OSError:
            os._exit(1)

    def _read_requests(self) -> None:
        """The system closes the parent's end of the pipe in whatever way the parent ends."""
        with contextlib.suppress(EOFError, OSError):
            while True:
                self._requests.put(read_parts(self._input))
        os._exit(0)

    def _watch_for_freeze(self) -> None:
        """An endless loop in a library stops all Python threads, but not the timer of `faulthandler`."""
        while True:
            self._restart_freeze_timer()
            time.sleep(_FROZEN_S / 8)

    def _restart_freeze_timer(self) -> None:
        with self._timer_lock:
            faulthandler.dump_traceback_later(self._hang_s + _FROZEN_S, exit=True, file=self._nowhere)


_parent: ParentLink | None = None


def heartbeat() -> None:
    """Show that long work does not hang. This is cheap, and does nothing outside a child process."""
    if _parent is not None:
        _parent.heartbeat()


def run_child() -> NoReturn:
    """Be the child process: call `main` of the module that the command line names."""
    global _parent
    # A service manager signals all processes of a service. Only the parent decides when the child ends.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    _parent = ParentLink()
    try:
        importlib.import_module(sys.argv[1]).main(_parent)
    except Exception as error:
        _parent.exit_with(error)
    os._exit(0)
