"""The command ``ptrstream export``."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.model import ConfigError

_FORMATS = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".ict": "icartt"}
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3_600, "d": 86_400}


def export(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file, or a store's folder.")],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A .csv, .nc or .ict file, or a folder for daily ICARTT files."),
    ],
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="NAME", help="csv, netcdf or icartt. Default: by suffix."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="From this time, such as 2024-06-01T12:00. UTC by default."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to this time, which is left out.")
    ] = None,
    ions: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Names or formulas, such as acetone,C6H7+.")
    ] = None,
    modes: Annotated[list[str] | None, typer.Option(metavar="LIST", help="Such as ambient,zero.")] = None,
    channels: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Channels to add, or state such as e_n_td.")
    ] = None,
    values: Annotated[
        str | None, typer.Option(metavar="LIST", help="What to write of each ion, as for process.")
    ] = None,
    average: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="Average to this period, such as 10s, 5min or 1h.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="The live values, even where final ones exist.")
    ] = False,
) -> None:
    """Write stored results as CSV, CF netCDF or ICARTT.

    Works with or without a running daemon.
    """
    from ptrstream.campaign.export import run
    from ptrstream.campaign.export.names import split_list
    from ptrstream.campaign.export.row import ExportRequest
    from ptrstream.cli.commands.resend import read_period
    from ptrstream.config import Config, load_config
    from ptrstream.formats.output.result_csv import parse_values

    kind = _format(kind, out)
    start_ns, end_ns = read_period(start, end)
    has_config = not config_path.is_dir()
    config = load_config(config_path) if has_config else Config()
    store = config.store.path if has_config else config_path
    _refuse_input(out, [config_path, store, *_paths(config.model_dump() if has_config else {})])
    request = ExportRequest(
        start_ns=start_ns,
        end_ns=end_ns,
        ions=tuple(text.strip() for text in ions or ()),
        modes=tuple(text.strip() for text in modes or ()),
        channels=tuple(dict.fromkeys(name for text in channels or () for name in split_list(text))),
        values=() if values is None else parse_values(values),
        period_ns=None if average is None else _period_ns(average),
        live=live,
        instrument=config.instrument.name if has_config else "",
        settings=config.export,
    )
    run.export(store, out, kind, request, say)


def _format(given: str | None, out: Path) -> str:
    by_suffix = _FORMATS.get(out.suffix.lower())
    if given is None:
        if by_suffix is None:
            raise ConfigError(f"--out: {out} does not end in .csv, .nc or .ict; say which with --format")
        return by_suffix
    name = given.strip().lower()
    name = _FORMATS.get(f".{name}", name)
    if name not in _FORMATS.values():
        raise ConfigError(f"--format: {given[:40]!r} is not one of csv, netcdf, icartt")
    if by_suffix not in (None, name):
        raise ConfigError(f"--out: {out} has the suffix of {by_suffix}, but --format is {name}")
    if name == "icartt" and by_suffix is None and not out.exists():
        raise ConfigError(f"--out: {out} must end in .ict, or be a folder that exists")
    return name


def _period_ns(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,6})?) ?(s|m|min|h|d|)", text.strip().lower())
    seconds = float(match[1]) * _SECONDS[match[2]] if match else 0.0
    if not 0.001 <= seconds <= 86_400:
        raise ConfigError(f"--average: {text[:40]!r} is not a period of up to a day, such as 10s, 5min or 1h")
    return round(seconds * 1e6) * 1000


def _paths(value: object) -> Iterator[Path]:
    """Yield every path in a dumped config."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths(item)


def _refuse_input(out: Path, inputs: list[Path]) -> None:
    """Raise `ConfigError` if `out` would overwrite an input.

    In the folders of the store and of the raw files, only a file with an export's suffix may be replaced.
    """
    if not out.is_file():
        return
    target = out.resolve()
    for path in filter(Path.exists, inputs):
        inside = target.is_relative_to(path.resolve()) and target.suffix.lower() not in _FORMATS
        if inside or out.samefile(path):
            raise ConfigError(f"{out}: is an input of this run, and will not be overwritten")
