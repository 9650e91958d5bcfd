"""The child process that reads the files. If it crashes or hangs, the daemon only has to start another."""

import dataclasses
import time

from ptrstream._support.child_process import HEARTBEAT_S, ParentLink
from ptrstream.model import Event, Setup, Spectrum
from ptrstream.sources.files.crashes import FOLDER, CrashGuard
from ptrstream.sources.files.follower import FolderFollower
from ptrstream.sources.files.journal import FileProgress, ReaderItems

_MAX_EXTRA_PAUSE_S = 0.19


def main(parent: ParentLink) -> None:
    """Follow the folder that the parent names, and send it lists of new items, until the process ends."""
    (root, newest_only, poll_s, timezone), history, sites = parent.receive()
    follower = FolderFollower(root, newest_only, timezone, history, CrashGuard(sites, parent.heartbeat))
    del history  # It has an entry for every file, which the follower has copied.
    setup: Setup | None = None
    while True:
        now, pause_s = time.monotonic(), poll_s
        if items := follower.poll(now):
            setup = _send(parent, items, setup)
            # Opening the file costs more than a spectrum does, so fast spectra are read three at a time.
            pause_s += min(2 * poll_s, _MAX_EXTRA_PAUSE_S)
        del items  # Or else two batches of spectra would be in memory at once.
        while not follower.busy and (wait_s := now + pause_s - time.monotonic()) > 0:
            parent.heartbeat(FOLDER)
            time.sleep(min(wait_s, HEARTBEAT_S))


def _send(parent: ParentLink, items: ReaderItems, last_setup: Setup | None) -> Setup | None:
    """Send a batch, and return the setup of its last spectrum.

    A setup holds a whole peak table. So it is sent as an item of its own, and only when it changes.
    """
    message: list[Spectrum | Event | FileProgress | Setup] = []
    for item in items:
        if isinstance(item, Spectrum):
            if item.setup is not last_setup and item.setup != last_setup:
                message.append(item.setup)
            last_setup, item = item.setup, dataclasses.replace(item, setup=Setup())
        message.append(item)
    parent.send(message, status=FOLDER)
    return last_setup
