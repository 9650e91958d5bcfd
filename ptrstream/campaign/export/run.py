"""From the store to a file, one row at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from ptrstream.campaign.export.categories import Categories
from ptrstream.campaign.export.provenance import Tally
from ptrstream.campaign.export.row import ExportRequest, ExportRow, Writer
from ptrstream.campaign.export.selection import Selection
from ptrstream.campaign.export.to_csv import CsvWriter
from ptrstream.campaign.export.to_icartt import IcarttWriter
from ptrstream.campaign.export.to_netcdf import NetcdfWriter
from ptrstream.model import ConfigError, InputError
from ptrstream.products.averages.periods import averages
from ptrstream.store.reader import StoreReader


def export(store: Path, out: Path, kind: str, request: ExportRequest, tell: Callable[[str], None]) -> None:
    """`kind` is ``csv``, ``netcdf`` or ``icartt``. Nothing is left behind unless all went well."""
    categories = Categories(request.settings)
    # Those who merge ICARTT files take every row for air.
    selection = Selection(request, only_air=kind == "icartt")
    tally, repeats, last_us = Tally(), 0, None
    with ExitStack() as stack:
        reader = stack.enter_context(StoreReader(store))
        writer = _writer(kind, out, request, stack, selection, tell)
        for row in _rows(reader, request, categories, selection):
            # Time is a coordinate in the other formats, and must rise.
            if kind != "csv" and row.result.time_ns // 1000 == last_us:
                repeats += 1
                continue
            last_us = row.result.time_ns // 1000
            writer.write(row)
            tally.add(row)
        if not selection.modes_seen:
            limited = (request.start_ns, request.end_ns) != (ExportRequest().start_ns, ExportRequest().end_ns)
            raise InputError(f"{store}: holds no results{' in this range' if limited else ''}")
        if faults := selection.lacking():
            raise ConfigError(faults[0])
        if not tally.rows:
            raise InputError(f"{store}: all results in this range are settling, excluded or of other modes")
        files = writer.finish()
    # A category may be meant for other days.
    for warning in categories.lacking(selection.modes_seen):
        tell(warning)
    if repeats:
        tell(
            f"{out}: left out {repeats} of the rows, for having the time of the row before; a CSV keeps them"
        )
    where = files[0] if len(files) == 1 else f"{len(files)} files in {out}"
    status = f"{tally.final} final, the rest live" if tally.status == "mixed" else f"{tally.status} values"
    tell(f"Wrote {tally.rows} {'row' if tally.rows == 1 else 'rows'} ({status}) to {where}")


def _rows(
    reader: StoreReader, request: ExportRequest, categories: Categories, selection: Selection
) -> Iterator[ExportRow]:
    # Categories look at the neighbours on both sides.
    margin_ns = categories.margin_ns
    results = reader.results(request.start_ns - margin_ns, request.end_ns + margin_ns, final=not request.live)
    rows = takewhile(lambda row: row.result.time_ns < request.end_ns, categories.rows(results))
    chosen = selection.rows(row for row in rows if row.result.time_ns >= request.start_ns)
    if request.period_ns:
        return averages(chosen, request.period_ns, selection.narrow)
    return (replace(row, result=selection.narrow(row.result)) for row in chosen)


def _writer(
    kind: str,
    out: Path,
    request: ExportRequest,
    stack: ExitStack,
    selection: Selection,
    tell: Callable[[str], None],
) -> Writer:
    if kind == "csv":
        return CsvWriter(out, request, stack, tell)
    if kind == "netcdf":
        return NetcdfWriter(out, request, stack, selection.channels.found)
    return IcarttWriter(out, request, stack, selection.channels.found, tell)
