"""Export the store to a file, one row at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from ptrstream.campaign.export.averaging import averaged_rows
from ptrstream.campaign.export.categories import Categories
from ptrstream.campaign.export.provenance import RowCounts
from ptrstream.campaign.export.row import EARLIEST_NS, LATEST_NS, ExportRequest, ExportRow, ExportWriter
from ptrstream.campaign.export.selection import ExportSelection
from ptrstream.campaign.export.to_csv import CsvWriter
from ptrstream.campaign.export.to_icartt import IcarttWriter
from ptrstream.campaign.export.to_netcdf import NetcdfWriter
from ptrstream.model import ConfigError, InputError
from ptrstream.products.averages.ratio import RatioOfMeans
from ptrstream.store.reader import StoreReader


def export(store: Path, out: Path, kind: str, request: ExportRequest, say: Callable[[str], None]) -> None:
    """Write the requested results to `out`. No file is left behind unless all went well.

    `kind` is ``csv``, ``netcdf`` or ``icartt``. `say` gets the messages for the user.
    """
    categories = Categories(request.settings)
    # People who merge ICARTT files assume that every row is of sampled air.
    selection = ExportSelection(request, only_air=kind == "icartt")
    counts, repeats, last_us = RowCounts(), 0, None
    with ExitStack() as stack:
        reader = stack.enter_context(StoreReader(store))
        writer = _writer(kind, out, request, stack, selection, say)
        for row in _rows(reader, request, categories, selection):
            # Time is a coordinate in the other formats, and must rise.
            if kind != "csv" and row.result.time_ns // 1000 == last_us:
                repeats += 1
                continue
            last_us = row.result.time_ns // 1000
            writer.write(row)
            counts.add(row)
        if not selection.modes_seen:
            limited = (request.start_ns, request.end_ns) != (EARLIEST_NS, LATEST_NS)
            raise InputError(f"{store}: holds no results{' in this range' if limited else ''}")
        if faults := selection.missing_messages():
            raise ConfigError(faults[0])
        if not counts.rows:
            raise InputError(f"{store}: all results in this range are settling, excluded or of other modes")
        files = writer.finish()
    # A category may be meant for other days.
    for warning in categories.missing_messages(selection.modes_seen):
        say(warning)
    if repeats:
        say(f"{out}: left out {repeats} of the rows, for having the time of the row before; a CSV keeps them")
    where = files[0] if len(files) == 1 else f"{len(files)} files in {out}"
    status = f"{counts.final} final, the rest live" if counts.status == "mixed" else f"{counts.status} values"
    say(f"Wrote {counts.rows} {'row' if counts.rows == 1 else 'rows'} ({status}) to {where}")


def _rows(
    reader: StoreReader, request: ExportRequest, categories: Categories, selection: ExportSelection
) -> Iterator[ExportRow]:
    # Categories look at the neighbours on both sides.
    margin_ns = categories.margin_ns
    results = reader.results(request.start_ns - margin_ns, request.end_ns + margin_ns, final=not request.live)
    rows = takewhile(lambda row: row.result.time_ns < request.end_ns, categories.rows(results))
    chosen = selection.rows(row for row in rows if row.result.time_ns >= request.start_ns)
    if request.period_ns:
        return averaged_rows(chosen, request.period_ns, RatioOfMeans(selection.select))
    return (replace(row, result=selection.select(row.result)) for row in chosen)


def _writer(
    kind: str,
    out: Path,
    request: ExportRequest,
    stack: ExitStack,
    selection: ExportSelection,
    say: Callable[[str], None],
) -> ExportWriter:
    if kind == "csv":
        return CsvWriter(out, request, stack, say)
    if kind == "netcdf":
        return NetcdfWriter(out, request, stack, selection.channels.found)
    return IcarttWriter(out, request, stack, selection.channels.found, say)
