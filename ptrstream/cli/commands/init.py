"""The command ``ptrstream init``."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import ConfigError


def init(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="The instrument's folder, or a file in it.")],
    out: Annotated[Path, typer.Option(metavar="CONFIG", help="The file to write.")] = Path("ptrstream.toml"),
) -> None:
    """Write a short, commented config from a real file or folder."""
    from ptrstream.campaign.starter_config import starter_config
    from ptrstream.formats.output.file import OutputFile

    if os.path.lexists(out):
        raise ConfigError(f"{out}: exists already, and is left as it is; name another file with --out")
    text, folder, store = starter_config(path, out.resolve().parent)
    with OutputFile(out) as output:
        output.write(text.encode())
        output.commit()
    print(one_line(f"Wrote {out}, which follows {folder} and keeps results in {out.parent / store}."))
    print(one_line(f"Read it through, then start with: ptrstream run {out}"))
