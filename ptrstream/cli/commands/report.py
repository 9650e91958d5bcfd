"""The command ``ptrstream report``."""

from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.model import ConfigError, InputError


def report(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file, or a store's folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The file to write.")] = Path("report.html"),
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="From this time, such as 2024-06-01T12:00. UTC by default."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to this time, which is left out.")
    ] = None,
) -> None:
    """Write one HTML file on a campaign's coverage, quality and composition.

    Works with or without a running daemon.
    """
    from ptrstream.campaign.report.page import page, sections
    from ptrstream.cli.commands.resend import read_period
    from ptrstream.config import load_config
    from ptrstream.formats.output.file import OutputFile
    from ptrstream.store.reader import StoreReader

    # This also keeps a typing mistake from replacing the config or the store.
    if out.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"--out: {out} must end in .html")
    period = read_period(start, end)
    if config_path.is_dir():
        store, name = config_path, config_path.resolve().name
    else:
        config = load_config(config_path)
        store, name = config.store.path, config.instrument.name
    with StoreReader(store) as reader, OutputFile(out) as file:
        content = sections(reader.results(*period, final=True), reader.events(*period))
        if not content:
            raise InputError(f"{store}: holds no results{' in this range' if start or end else ''}")
        file.write(page(f"Campaign report: {name}", content).encode("utf-8"))
        file.commit()
    say(f"Wrote {out}")
