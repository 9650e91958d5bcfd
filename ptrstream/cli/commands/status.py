"""The command ``ptrstream status``."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import Flag, signal_unit

if TYPE_CHECKING:
    from ptrstream.status.report import StatusReport


def status(
    config_path: Annotated[Path, typer.Argument(metavar="[CONFIG]", help="The daemon's TOML file.")] = Path(
        "ptrstream.toml"
    ),
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object, as /healthz gives.")] = False,
) -> None:
    """Tell how the daemon, the instrument and the sinks are doing.

    Exits with 0 if all is well, and with 1 if there is a problem or no daemon runs.
    """
    from ptrstream.config import load_config
    from ptrstream.status.heartbeat import current_heartbeat
    from ptrstream.status.report import read_report

    config = load_config(config_path)
    report = read_report(config, current_heartbeat(config.store.path))
    if as_json:
        print(json.dumps(report.as_dict(), allow_nan=False))
    else:
        for name, text in _rows(report):
            print(f"{name:16}{one_line(text)}")
    if not report.healthy:
        raise typer.Exit(1)


def _rows(report: StatusReport) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line."""
    from ptrstream.formats.output.plain_text import duration_text

    yield "instrument", report.instrument
    yield "health", "ok" if report.healthy else "NOT OK"
    for alarm in report.alarms:
        yield "alarm", f"{alarm['severity']}, {alarm['state']}: {alarm['message']} (id {alarm['id']})"
    yield from (("problem", text) for text in report.problems)
    yield from (("warning", text) for text in report.warnings)
    if not report.running:
        yield "daemon", "not running; what follows is from its store"
    elif report.uptime_s is None:
        yield "daemon", "running"
    else:
        yield "daemon", f"running for {duration_text(report.uptime_s)}; spectra since then: {report.spectra}"
    age = ""
    if (age_s := report.age_s) is not None:
        age = (
            f", age {duration_text(age_s)}"
            if age_s >= 0
            else f", {duration_text(-age_s)} ahead of this computer's clock"
        )
    yield "last spectrum", f"{report.last_spectrum or 'none'}{age}"
    if report.mode is not None:
        yield "mode", report.mode + (", marked by hand" if report.marked else "")
        for name, age_s in (("zero", report.zero_age_s), ("calibration", report.calibration_age_s)):
            yield name, "none in use" if age_s is None else f"{duration_text(age_s)} before the last spectrum"
    if report.flags:
        yield "flags", report.flags
    yield "lag", "unknown" if report.lag_s is None else duration_text(report.lag_s)
    if report.gaps is not None:
        missed = f"; spectra known to be missed: {report.missed_spectra}" if report.gaps else ""
        yield "gaps in 24 h", f"{report.gaps}{missed}"
    yield from (("backlog", f"{count} for {sink}") for sink, count in report.backlog.items())
    for name, value, form in (
        ("mass residual", report.mass_residual_ppm, "{:.1f} ppm"),
        ("resolution", report.resolution, "{:.0f}"),
        (
            "reagent signal",
            report.reagent_cps,
            "{:.3g} " + signal_unit(Flag.INTENSITY.text not in (report.flags or "")),
        ),
        ("cluster / H3O+", report.cluster_ratio, "{:.2%}"),
        ("O2+ / H3O+", report.o2_ratio, "{:.2%}"),
        ("NO+ / H3O+", report.no_ratio, "{:.2%}"),
        ("E/N", report.e_n_td, "{:.1f} Td"),
    ):
        yield name, "unknown" if value is None else form.format(value)
    for name, size in (("store", report.store_bytes), ("disk free", report.disk_free_bytes)):
        yield name, "unknown" if size is None else f"{size / 1e6:,.1f} MB"
