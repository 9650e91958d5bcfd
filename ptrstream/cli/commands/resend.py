"""The command ``ptrstream resend``."""

import asyncio
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.model import ConfigError, InputError

if TYPE_CHECKING:
    from ptrstream.config import Config
    from ptrstream.config.sections.sink import SinkSection


def resend(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="From this time, such as 2024-06-01T12:00. UTC by default."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to this time, which is left out.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only to the target with this database, bucket or url.")
    ] = None,
    refused: Annotated[bool, typer.Option("--refused", help="Only the batches that were set aside.")] = False,
    forget: Annotated[
        bool, typer.Option("--forget", help="With --refused: send nothing, and let retention have them.")
    ] = False,
    final: Annotated[bool, typer.Option("--final", help="The final values instead, as voc_final.")] = False,
) -> None:
    """Send a time range, or the refused batches, to InfluxDB again.

    Works with or without a running daemon.
    """
    from ptrstream.config import load_config
    from ptrstream.config.sections.sink import takes_results
    from ptrstream.sinks.delivery.resend import Resend
    from ptrstream.sinks.registry import open_sink
    from ptrstream.store.reader import StoreReader

    if forget and not refused:
        raise ConfigError("--forget goes with --refused")
    if final and refused:
        raise ConfigError("--final and --refused exclude each other")
    if start is None and end is None and not (refused or final):
        raise ConfigError("say what to send: --start TIME, --end TIME or --refused")
    period = read_period(start, end)
    config = load_config(config_path)
    # Only InfluxDB takes final values.
    sections = config.influxdb if final else [one for one in config.sinks if takes_results(one.sink_name)]
    if not sections:
        raise ConfigError(f"{config_path}: has no [[influxdb]] section")
    wanted = (target or "").rstrip("/")
    names = [section.sink_name for section in sections if not wanted or wanted in _names_of(section)]
    if not names:
        known = "; ".join(section.sink_name for section in sections)
        raise ConfigError(f"--target: {config_path} has no database, bucket or url {target!r}, only: {known}")
    if final:
        return send_finals(config, names, period)
    sinks = [open_sink(config, name) for name in dict.fromkeys(names)]
    # A reader refuses a missing store, where a writer would make an empty one.
    StoreReader(config.store.path).close()

    faults = []
    for sink in sinks:
        sending = Resend(sink, config.store.path, say)
        try:
            asyncio.run(sending.run(period, set_aside_only=refused, forget=forget))
        except InputError as error:
            faults.append(str(error))
        say(f"{sink.name}: {'forgot' if forget else 'sent'} {_counted(sending.done)}")
        if sending.cause:
            faults.append(f"{sink.name} refused all or part of {_counted(sending.refused)} ({sending.cause})")
    if faults:
        raise InputError("; ".join(faults))


def send_finals(config: Config, names: list[str], period: tuple[int, int]) -> None:
    """Send the final values to each named sink. One that fails does not stop the others."""
    from ptrstream.campaign.finalize.send import send_final

    faults = []
    for name in dict.fromkeys(names):
        try:
            asyncio.run(send_final(config, name, period, say))
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("; ".join(dict.fromkeys(faults)))


def read_period(start: str | None, end: str | None) -> tuple[int, int]:
    """Convert the options ``--start`` and ``--end`` to Unix nanoseconds. Either may be left out."""
    period = _time_ns("--start", start, -(2**63)), _time_ns("--end", end, 2**63 - 1)
    if period[0] >= period[1]:
        raise ConfigError("--end must be later than --start")
    return period


def _names_of(section: SinkSection) -> list[str | None]:
    """Return the texts by which ``--target`` can choose a sink."""
    return [section.sink_name, *(getattr(section, key, None) for key in ("url", "database", "bucket"))]


def _counted(rows: Counter[str]) -> str:
    return (
        " and ".join(f"{n} {log.removesuffix('s') if n == 1 else log}" for log, n in rows.items())
        or "nothing"
    )


def _time_ns(option: str, text: str | None, default: int) -> int:
    from ptrstream.config.sections.finalize import to_datetime, to_ns

    try:
        return default if text is None else to_ns(to_datetime(text))
    except ValueError as error:
        raise ConfigError(f"{option}: {error}") from None
