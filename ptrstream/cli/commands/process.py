"""The command ``ptrstream process``."""

import atexit
import contextlib
import gc
import signal
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.progress import Progress


def process(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="PATH", help="HDF5, RAW or mzML files, count-rate tables, or folders."),
    ],
    out: Annotated[Path, typer.Option(metavar="OUT.csv", help="The table to write.")],
    config: Annotated[
        Path | None, typer.Option(metavar="C", help="A config. Its source, store and sinks are not used.")
    ] = None,
    peaks: Annotated[
        Path | None, typer.Option(metavar="LIST", help="A peak list: CSV, xlsx, .ipt or .ionipt.")
    ] = None,
    values: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help="Any of ppb, cps, ppb_err, cps_err, flags, lod_ppb, lod_counting_ppb, accuracy, "
            "sensitivity, background_ppb and origin, joined by commas. "
            "Default: ppb, or cps without reactor values.",
        ),
    ] = None,
    like_vendor: Annotated[
        bool, typer.Option("--like-vendor", help="Use the vendor's plain recipe, for comparison.")
    ] = False,
    events: Annotated[
        Path | None,
        typer.Option(metavar="OUT.jsonl", help="Also find plumes, and write all events as JSON lines."),
    ] = None,
    finalize: Annotated[
        bool, typer.Option("--finalize", help="Interpolate between the zeros and calibrations in time.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Extract in this many processes, and resume after a stop.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="As --jobs, on a Dask cluster such as tcp://HOST:8786."),
    ] = None,
) -> None:
    """Turn recorded files into a CSV table, one row per spectrum."""
    # At exit, Python would spend a third of a second searching the libraries' objects for garbage.
    atexit.register(gc.freeze)
    with contextlib.ExitStack() as stack:
        # Being terminated then removes the partial output, as Ctrl-C does.
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, handler)
        from ptrstream.campaign.process.run import BatchRun, ProcessOptions

        progress = Progress()
        stack.callback(progress.clear)
        if progress.visible:
            stack.enter_context(compile_progress(progress.say))
        options = ProcessOptions(out, config, peaks, values, like_vendor, events, finalize, jobs, scheduler)
        succeeded = BatchRun(options, progress).write(paths)
    if not succeeded:
        raise typer.Exit(1)
