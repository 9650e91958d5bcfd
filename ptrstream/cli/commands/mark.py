"""The command ``ptrstream mark``."""

from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import ConfigError

_NAMES_ON_COMMAND_LINE = {"mode": "MODE", "duration_s": "--for"}


def mark(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's TOML file.")],
    mode: Annotated[
        str | None, typer.Argument(metavar="MODE", help="zero, calibration, ambient, or an inlet's name.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option("--for", metavar="SECONDS", help="How long. Default: until --end.")
    ] = None,
    end: Annotated[bool, typer.Option("--end", help="End the mark that holds now.")] = False,
) -> None:
    """Tell the daemon by hand what is being sampled, from now on.

    A mark overrides the rules under [[modes]], and replaces the mark before it. It switches no valve.
    """
    from ptrstream.actions import InvalidArgument, end_mark, start_mark
    from ptrstream.config import load_config

    if (end and seconds is not None) or not (end or mode is not None):
        raise ConfigError("give a MODE to set a mark, with --for if you like, or --end to end one")
    config = load_config(config_path)
    try:
        if mode is not None and not end:
            started = start_mark(config, mode, seconds)
            print(one_line(f"Spectra are {started.event.message}."))
            for warning in started.warnings:
                say(f"Note: {warning}")
        elif ended := end_mark(config, mode):
            print(one_line(f"The mark {ended.mode} ends at {iso_time(ended.time_ns)}."))
        else:
            print("No mark holds.")
    except InvalidArgument as error:
        raise ConfigError(f"{_NAMES_ON_COMMAND_LINE[error.argument]}: {error.cause}") from None
