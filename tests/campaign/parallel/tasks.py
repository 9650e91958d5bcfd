"""Tasks for child processes, which must be able to import them."""

import os
import time

from ptrstream._support.child_process import heartbeat
from ptrstream.campaign.parallel import segment as segments
from ptrstream.model import ConfigError, InputError


def obey(path):
    """Does what the file says, and logs each call beside it."""
    order, log = path.read_text(encoding="utf-8"), path.with_suffix(".log")
    first = not log.exists()
    with log.open("ab") as file:
        file.write(b".")
    if order == "crash" or (order == "crash once" and first):
        os._exit(3)
    if order == "hang":
        time.sleep(600)
    if order == "slow":
        for _ in range(25):
            time.sleep(0.1)
            heartbeat()
    if order == "refuse":
        raise InputError("not a spectrum")
    if order == "misconfigured":
        raise ConfigError("no such channel")
    print("stray output")
    return order.encode()


def crash_on_bad(settings, segment):
    if any(file_range.path.stem == "bad" for ranges in segment for file_range in ranges):
        os._exit(3)
    return segments.extract(settings, segment)


def kill_first_worker(marker, settings, segment):
    """Kills the Dask worker whose child this is, in the middle of a task."""
    if segment.lead_in and not marker.exists():
        marker.touch()
        os.kill(os.getppid(), 9)
    return segments.extract(settings, segment)
