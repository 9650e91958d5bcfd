"""The rules that go by the computer's clock and need no spectrum: missing data, sinks and the disk."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from ptrstream.alarms.states import RuleCheck
from ptrstream.config import Config
from ptrstream.formats.output.plain_text import duration_text
from ptrstream.sinks.registry import sink_names
from ptrstream.store.database import Connection
from ptrstream.store.delivery import progress as delivery

_SILENT_SPECTRA = 3
"""Data are missing only after this many spectrum durations, so that long spectra raise no alarm."""
_LOW_DISK_BYTES = 1e9
_LOW_DISK_SHARE = 0.2
"""Without a limit in the config, the disk is low below the smaller of these two."""


def silence_fault(config: Config, waited_s: float, duration_s: float) -> str | None:
    """Return a fault if no spectrum has come for too long. `duration_s` is that of the last one."""
    if waited_s > max(config.alarms.no_data_s, _SILENT_SPECTRA * duration_s):
        return f"no spectrum has been stored for {duration_text(waited_s)}"
    return None


def disk_fault(config: Config, total_bytes: int, free_bytes: int) -> str | None:
    """Return a fault if the disk has too little free space."""
    given_gb = config.alarms.disk_free_gb
    min_bytes = min(_LOW_DISK_BYTES, _LOW_DISK_SHARE * total_bytes) if given_gb is None else given_gb * 1e9
    # Some file systems give no sizes.
    return (
        f"the store's disk has {free_bytes / 1e6:.0f} MB left"
        if total_bytes and free_bytes < min_bytes
        else None
    )


def check_disk(config: Config, file: Path) -> Iterator[RuleCheck]:
    """Check the free space on the disk that holds the store's `file`."""
    with contextlib.suppress(OSError):
        total, _, free = shutil.disk_usage(file.parent)
        yield RuleCheck("disk_low", disk_fault(config, total, free))


def check_sinks(
    config: Config, connection: Connection, down: dict[str, str], duration_s: float
) -> Iterator[RuleCheck]:
    """Check whether each sink is down or far behind.

    `down` has the last error message of each sink that is down. `duration_s` is that of the last spectrum.
    """
    limit_s = config.alarms.backlog_s
    periods_s = {sink.sink_name: sink.averaging_period_s for sink in config.sinks}
    for name in sink_names(config):
        backlog_s, fault = delivery.backlog(connection, name) * duration_s, None
        if name in down:
            fault = f"for {duration_text(limit_s)}, {down[name]}"
        elif backlog_s > limit_s + periods_s.get(name, 0.0):
            fault = f"{name} is owed {duration_text(backlog_s)} of results"
        yield RuleCheck("sink_backlog", fault, name, limit_s)
