"""The status of a station, from the newest rows of its store and from the heartbeat of its daemon."""

import contextlib
import math
import shutil
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ptrstream.alarms.instrument import FLAG_TEXTS
from ptrstream.alarms.lateness import LATE_S
from ptrstream.alarms.station import disk_fault, silence_fault
from ptrstream.config import Config
from ptrstream.config.sections.modes import MARK_PREFIX
from ptrstream.formats.output.plain_text import duration_text, iso_time
from ptrstream.model import Flag
from ptrstream.sinks.registry import sink_names
from ptrstream.status.heartbeat import Heartbeat
from ptrstream.store import alarms
from ptrstream.store.database import Connection, StoreError, reading, store_file
from ptrstream.store.delivery import progress as delivery
from ptrstream.store.queries.events import count_gaps
from ptrstream.store.queries.results import instrument_and_channels, newest_result

_DAY_NS = 86_400 * 10**9
_INSTRUMENT_VALUES = ("resolution", "reagent_cps", "cluster_ratio", "o2_ratio", "no_ratio", "e_n_td")
_AGES = ("zero_age_s", "calibration_age_s")
_FLAG_PROBLEMS = {flag: FLAG_TEXTS[flag] for flag in (Flag.NO_AXIS, Flag.NO_REAGENT, Flag.NO_REACTOR)}
_FLAG_WARNINGS = {
    Flag.AXIS_HELD: FLAG_TEXTS[Flag.AXIS_HELD],
    Flag.UNCALIBRATED: "no known ions have been found, and the stored mass axis is used",
    Flag.BAD_SAMPLES: "the last spectrum has samples that are not numbers",
    Flag.MODE_UNKNOWN: "a channel that tells the mode has no value",
}


@dataclass(slots=True)
class StatusReport:
    """The status of a station. The fields are the keys of ``status --json`` and ``/healthz``.

    None means unknown.
    """

    instrument: str
    running: bool
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    alarms: list[dict[str, Any]] = field(default_factory=list)
    """The alarms that are not cleared."""
    uptime_s: float | None = None
    spectra: int | None = None
    events: dict[str, int] = field(default_factory=dict)
    last_spectrum: str | None = None
    age_s: float | None = None
    silence_s: float | None = None
    lag_s: float | None = None
    flags: str | None = None
    mode: str | None = None
    marked: bool = False
    zero_age_s: float | None = None
    calibration_age_s: float | None = None
    gaps: int | None = None
    missed_spectra: int | None = None
    backlog: dict[str, int] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)
    mass_residual_ppm: float | None = None
    resolution: float | None = None
    reagent_cps: float | None = None
    cluster_ratio: float | None = None
    o2_ratio: float | None = None
    no_ratio: float | None = None
    e_n_td: float | None = None
    disk_free_bytes: int | None = None
    store_bytes: int | None = None

    @property
    def healthy(self) -> bool:
        return not self.problems

    def as_dict(self) -> dict[str, Any]:
        """Return the report as JSON values."""
        return {"healthy": self.healthy, **asdict(self)}


def read_report(config: Config, heartbeat: Heartbeat | None) -> StatusReport:
    """Read the status of a station. `heartbeat` is None if no daemon runs.

    This waits for the disk. It reads only by index, so a large store takes no longer than a small one.
    """
    report = StatusReport(config.instrument.name, running=heartbeat is not None)
    file = store_file(config.store.path)
    if heartbeat is None:
        report.problems.append("no daemon is running on this store")
    duration_s = 0.0
    try:
        with reading(file) as connection:
            duration_s = _add_results(report, connection)
            report.alarms = alarms.active(connection)
            for name in sink_names(config):
                _add_sink(report, connection, name)
    except StoreError as error:
        report.problems.append(str(error))
    if heartbeat is not None:
        _add_heartbeat(report, config, heartbeat, duration_s)
    _add_disk(report, config, file)
    return report


def _add_results(report: StatusReport, connection: Connection) -> float:
    """Add what the last result and the recent gaps show. Return the duration of the last spectrum."""
    now_ns = time.time_ns()
    last = newest_result(connection)
    # A gap may be stamped by either clock, so the day is counted back from the earlier one.
    since_ns = max(min(now_ns, last.time_ns if last else now_ns) - _DAY_NS, 0)
    report.gaps, report.missed_spectra = count_gaps(connection, since_ns)
    if last is None:
        return 0.0

    duration_s = _finite(last.duration_s) or 0.0
    report.last_spectrum = iso_time(last.time_ns)
    report.age_s = (now_ns - last.time_ns) / 1e9 - duration_s
    report.mass_residual_ppm = _finite(last.residual_ppm)
    values, channels = instrument_and_channels(connection, last.id)
    for name in (*_INSTRUMENT_VALUES, *_AGES):
        setattr(report, name, _finite(values.get(name)))
    report.mode = last.mode
    report.marked = MARK_PREFIX + last.mode in channels
    if report.marked:
        report.warnings.append(f"the mode {report.mode} is set by a manual mark")
    report.flags = last.flags.text
    report.problems += [text for flag, text in _FLAG_PROBLEMS.items() if flag in last.flags]
    report.warnings += [text for flag, text in _FLAG_WARNINGS.items() if flag in last.flags]
    return duration_s


def _add_sink(report: StatusReport, connection: Connection, name: str) -> None:
    report.backlog[name] = delivery.backlog(connection, name)
    report.set_aside[name] = refused = delivery.set_aside(connection, name)
    if refused:
        report.warnings.append(f"results in batches that {name} refused: {refused}; see resend --refused")


def _add_heartbeat(report: StatusReport, config: Config, heartbeat: Heartbeat, duration_s: float) -> None:
    report.uptime_s, report.spectra, report.events = heartbeat.uptime_s, heartbeat.spectra, heartbeat.events
    report.silence_s, report.lag_s = heartbeat.silence_s, heartbeat.lag_s
    report.problems += heartbeat.problems.values()
    report.warnings += heartbeat.warnings.values()
    if heartbeat.uptime_s is None:
        return
    waited_s = heartbeat.uptime_s if heartbeat.silence_s is None else heartbeat.silence_s
    if silence := silence_fault(config, waited_s, duration_s):
        report.problems.append(silence)
    elif heartbeat.lag_s is None:
        report.warnings.append("waiting for the first spectrum")
    elif heartbeat.lag_s > LATE_S:
        report.warnings.append(
            f"spectra are stored {duration_text(heartbeat.lag_s)} late: "
            "catching up, or a clock or time zone is wrong"
        )
    elif heartbeat.lag_s < -LATE_S:
        report.warnings.append(
            f"spectra are stamped {duration_text(-heartbeat.lag_s)} ahead: a clock or time zone is wrong"
        )


def _add_disk(report: StatusReport, config: Config, file: Path) -> None:
    with contextlib.suppress(OSError):
        total, _, free = shutil.disk_usage(file.parent)
        report.disk_free_bytes = free
        if low := disk_fault(config, total, free):
            report.warnings.append(low)
        report.store_bytes = file.stat().st_size
        report.store_bytes += Path(f"{file}-wal").stat().st_size


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
