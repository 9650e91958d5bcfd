"""Reports to systemd that the daemon has started and is still alive, as described in sd_notify(3)."""

import asyncio
import contextlib
import os
import socket
import sys
from collections.abc import Callable

_PINGS_PER_TIMEOUT = 4


async def keep_alive(is_alive: Callable[[], bool]) -> None:
    """Ping systemd until cancelled.

    If `is_alive` stays False, or the event loop hangs, systemd restarts the daemon.
    """
    _notify("READY=1")
    timeout_s = _watchdog_timeout_s()
    while timeout_s:
        if is_alive():
            _notify("WATCHDOG=1")
        await asyncio.sleep(timeout_s / _PINGS_PER_TIMEOUT)
    await asyncio.Event().wait()


def _watchdog_timeout_s() -> float:
    """Return the watchdog's timeout, or 0 if there is none or it is meant for another process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return 0.0
    return int(microseconds) / 1e6


def _notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if sys.platform != "win32" and address.startswith(("/", "@")):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            # "@" stands for Linux's abstract namespace.
            manager.sendto(state.encode("ascii"), f"\0{address[1:]}" if address[0] == "@" else address)
