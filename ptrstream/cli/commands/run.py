"""The command ``ptrstream run``."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.event_loop import run_until_stopped, with_deadline
from ptrstream.cli.messages import EventLog, log


def run(config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")]) -> None:
    """Follow the instrument, store results, raise alarms, and send both on.

    Runs until Ctrl-C or SIGTERM, and takes up changes to the config and the peak list.
    """
    from ptrstream.daemon import Daemon
    from ptrstream.daemon.settings import SettingsFiles
    from ptrstream.sources import open_source

    files = SettingsFiles(config_path)
    settings = files.read()
    config, source = settings.config, settings.config.source
    daemon = Daemon(
        settings,
        open_source(config),
        settings.new_engine(),
        on_event=EventLog(log),
        on_status=log,
        files=files,
    )
    for warning in config.unused:
        log(warning)
    assert source is not None
    if source.kind == "files" and config.store.path.resolve().is_relative_to(source.path.resolve()):
        log("The store lies in the instrument's folder; set [store] path to a folder outside it")
    origin = (
        source.path if source.kind == "files" else source.url if source.kind == "ionicon" else source.address
    )

    async def work(stop: asyncio.Event) -> None:
        log(f"Following {origin} into {config.store.path}; Ctrl-C stops")
        if "web" in config.model_fields_set:
            log(f"The live page: {config.web.address}")
        else:
            log("No live page: a [web] section in the config turns it on")
        await daemon.run(stop)

    with compile_progress(log):
        run_until_stopped(with_deadline(work))
