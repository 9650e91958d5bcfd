"""The process that touches the files, so that a crash or a hang there costs the daemon only a restart."""

from __future__ import annotations

import contextlib
import faulthandler
import json
import os
import signal
import sys
import threading
import time
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from ptrstream.sources.files.hazards import FOLDER, Guard, Hazard, Place
from ptrstream.sources.files.journal import Mark, Past
from ptrstream.sources.files.reader_pipe import Sender
from ptrstream.sources.files.tail import Tail

_BEAT_S = 0.25
_LONGEST_REST_S = 0.19
_FROZEN_S = 120.0
_PR_SET_PDEATHSIG = 1


def _die_with_parent() -> None:
    """The parent holds the other end of stdin, which closes however the parent ends."""
    # On Windows a library that looks at stdin while it loads, as numpy's and scipy's do, waits for any read
    # of it to end. The readers of RAW and mzML load late, so the pipe is moved out of their sight.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def wait_for_end() -> None:
        with contextlib.suppress(OSError):
            os.read(lifeline, 1)
        os._exit(0)

    def prove_thawed() -> None:
        # A loop inside the library keeps every Python thread from running, but not this timer.
        with Path(os.devnull).open("wb") as nowhere:
            while True:
                faulthandler.dump_traceback_later(_FROZEN_S, exit=True, file=nowhere)
                time.sleep(_FROZEN_S / 8)

    if sys.platform == "linux":
        import ctypes

        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    for target in (wait_for_end, prove_thawed):
        threading.Thread(target=target, daemon=True).start()


def _zone(name: str | float | None) -> tzinfo | None:
    if name is None:
        return None
    return ZoneInfo(name) if isinstance(name, str) else timezone(timedelta(seconds=name))


def _serve(orders: dict[str, Any], sender: Sender) -> None:
    told: Place | None = None
    told_at = 0.0

    def tell(place: Place) -> None:
        nonlocal told, told_at
        if place != told or time.monotonic() - told_at >= _BEAT_S:
            told, told_at = place, time.monotonic()
            sender.send({"at": place})

    marks, runs, unknown_before_ns = orders.pop("past")
    past = Past([Mark(*mark) for mark in marks], runs, unknown_before_ns)
    guard = Guard([Hazard(*hazard) for hazard in orders["hazards"]], tell)
    tail = Tail(Path(orders["root"]), orders["newest_only"], _zone(orders["timezone"]), past, guard)
    del marks, past
    while True:
        now, pause_s = time.monotonic(), orders["poll_s"]
        if items := tail.poll(now):
            # Opening the file costs more than a spectrum does, so fast ones are taken three at a time.
            told, pause_s = FOLDER, pause_s + min(2 * pause_s, _LONGEST_REST_S)
            sender.send({"at": FOLDER}, items)
        del items
        while not tail.busy and (wait_s := now + pause_s - time.monotonic()) > 0:
            tell(FOLDER)
            time.sleep(min(wait_s, _BEAT_S))


def main() -> None:
    # A terminal or a service manager signals the whole group. The parent decides when this ends.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    # Whatever a library prints must not get between the messages.
    sender = Sender(os.fdopen(os.dup(1), "wb"))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        orders = json.loads(sys.stdin.buffer.readline())
        _die_with_parent()
        _serve(orders, sender)
    except Exception as error:
        with contextlib.suppress(OSError):
            sender.send({"error": " ".join(f"{type(error).__name__}: {error}".split())[:300]})
    os._exit(1)


if __name__ == "__main__":
    main()
