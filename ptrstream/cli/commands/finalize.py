"""The command ``ptrstream finalize``."""

from pathlib import Path
from typing import Annotated

import typer

from ptrstream.model import ConfigError


def finalize(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file, or a store's folder.")],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="From this time, such as 2024-06-01T12:00. UTC by default."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to this time, which is left out.")
    ] = None,
    send: Annotated[bool, typer.Option("--send", help="Then send them to InfluxDB, as voc_final.")] = False,
) -> None:
    """Quantify stored signals again, with zeros and calibrations interpolated in time.

    The live values stay. Works with or without a running daemon.
    """
    from ptrstream.campaign.finalize.run import finalize_store
    from ptrstream.campaign.finalize.settings import FinalizeSettings
    from ptrstream.campaign.finalize.stored_signals import StoredSignalReader
    from ptrstream.cli.commands.resend import read_period, send_finals
    from ptrstream.cli.progress import Progress
    from ptrstream.config import load_config

    period, progress = read_period(start, end), Progress()
    if config_path.is_dir():
        if send:
            raise ConfigError(f"--send: needs a config with [[influxdb]], but {config_path} is a folder")
        with StoredSignalReader(config_path) as store:
            settings, which = store.own_settings()
        path = config_path
        progress.say(f"{path}: using the settings of {which}")
    else:
        settings = FinalizeSettings.of(load_config(config_path))
        path = settings.config.store.path
    if send and not settings.config.influxdb:
        raise ConfigError(f"--send: {config_path} has no [[influxdb]] section")
    try:
        done = finalize_store(path, settings, period, progress.say, progress.show)
    finally:
        progress.clear()
    if send:
        send_finals(settings.config, [target.sink_name for target in settings.config.influxdb], done)
