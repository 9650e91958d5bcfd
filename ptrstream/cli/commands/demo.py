"""The command ``ptrstream demo``."""

from typing import Annotated

import typer


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(metavar="N", help="Stop this long after the first values. Default: at Ctrl-C."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=65_535, help="The port of the page. Default: 8050, or a free one."
        ),
    ] = None,
) -> None:
    """Run a simulated instrument and show it on the live page.

    Needs no instrument, config or service, and leaves no files behind.
    """
    if seconds is not None and not seconds >= 0:
        raise typer.BadParameter("must be 0 or more", param_hint="--seconds")
    from ptrstream.cli.demo.run import run_demo

    if not run_demo(seconds, port):
        raise typer.Exit(1)
