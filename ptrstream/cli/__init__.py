"""The command line: it reads options, calls the layers below, and prints.

Each command is a function in `commands/`, in the file of its name. To add one, write that file, and add
the name to `_COMMANDS` below.
"""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

_COMMANDS = (
    "demo",
    "init",
    "inspect",
    "run",
    "process",
    "status",
    "alarm",
    "mark",
    "resend",
    "forward",
    "survey",
    "finalize",
    "export",
    "report",
    "simulate",
    "replay",
)
_ABOUT = "Live PTR-TOF spectra in, mixing ratios out. Start with: ptrstream demo"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 1 when it failed, and 2 for bad usage or config."""
    # The matrices here are small: BLAS threads would only spin on the cores that inflate spectra.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A redirected stream on Windows cannot encode every ion or channel name.
            stream.reconfigure(errors="backslashreplace")
    try:
        return _guarded(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        print("ptrstream: interrupted", file=sys.stderr)
        return 1


def _guarded(arguments: list[str]) -> int:
    """Run a command, and turn any error into one line and an exit status."""
    from ptrstream._support.errors import describe_error
    from ptrstream.cli.messages import say
    from ptrstream.model import ConfigError

    try:
        return _dispatch(arguments)
    except Exception as error:
        if os.environ.get("PTRSTREAM_TRACEBACK"):
            raise
        # Where typer keeps its usage errors differs between its versions; their attributes do not.
        if hasattr(error, "format_message") and hasattr(error, "exit_code"):
            command = f" {arguments[0]}" if arguments and arguments[0] in _COMMANDS else ""
            say(f"ptrstream: {' '.join(error.format_message().split())} (see ptrstream{command} --help)")
            return int(error.exit_code)
        say(f"ptrstream: {describe_error(error)}")
        return 2 if isinstance(error, ConfigError) else 1


def _dispatch(arguments: list[str]) -> int:
    import typer

    app = typer.Typer(add_completion=False, rich_markup_mode=None, help=_ABOUT)

    def show_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(f"ptrstream {version('ptrstream')}")
            raise typer.Exit

    @app.callback()
    def options(
        version: bool = typer.Option(False, "--version", help="Show the version.", callback=show_version),
    ) -> None:
        """Do nothing. Without a callback, typer would run a single command without its name."""

    # Start-up time counts, so a command loads no other command's module.
    for name in [name for name in _COMMANDS if [name] == arguments[:1]] or _COMMANDS:
        app.command(name)(getattr(import_module(f"{__name__}.commands.{name}"), name))
    command = typer.main.get_command(app)
    try:
        with command.make_context(
            "ptrstream", list(arguments or ["--help"]), help_option_names=["-h", "--help"]
        ) as context:
            command.invoke(context)
    except typer.Exit as done:
        return int(done.exit_code) if arguments else 2
    return 0
