"""Shows the demo's values: as a table that redraws itself on a terminal, and as plain lines in a pipe."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Flag, Result

_TREND_POINTS = 14
_FRAME_LINES = 9
_IONS_PER_LINE = 4


class LiveTable:
    """Shows the latest result beside the simulator's true values. On leaving, it prints the whole table."""

    def __init__(self, title: str, footer: str) -> None:
        self._title, self._footer = title, footer
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._redraws = self._console.is_terminal and not self._console.is_dumb_terminal
        self._live = Live(Text(""), console=self._console, auto_refresh=False, transient=True)
        self._history: dict[str, deque[float]] = {}
        self._latest: tuple[Result, Mapping[str, float]] | None = None

    def __enter__(self) -> Self:
        if self._redraws:
            self._live.start()
            self._console.show_cursor()  # An exit at once would otherwise leave it hidden.
        self.say(f"{self._title}. Ctrl-C stops.")
        self.say(self._footer)
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        if self._latest is not None:
            self._console.print(self._table(*self._latest, max_rows=None))

    def say(self, text: str) -> None:
        """Print a line above the table."""
        self._console.print(one_line(text), soft_wrap=True)

    def show(self, result: Result, truth_ppb: Mapping[str, float]) -> None:
        """Show the ions of `result` that `truth_ppb` names."""
        self._latest = result, truth_ppb
        for ion, ppb in zip(result.method.ions, result.ppb.tolist(), strict=True):
            self._history.setdefault(ion.name, deque(maxlen=_TREND_POINTS)).append(ppb)
        if self._redraws:
            rows = max(self._console.height - _FRAME_LINES, 3)
            self._live.update(Group(self._table(result, truth_ppb, rows), Text(self._footer)), refresh=True)
        else:
            names = [result.method.ions[i].name for i in _most_abundant(result, truth_ppb, _IONS_PER_LINE)]
            values = ", ".join(f"{name} {_number(self._history[name][-1], 2) or '-'}" for name in names)
            self.say(f"{iso_time(result.time_ns)[11:19]}Z ppb: {values}")

    def _table(self, result: Result, truth_ppb: Mapping[str, float], max_rows: int | None) -> Table:
        table = Table(caption=Text(self._caption(result)), box=box.SIMPLE_HEAD, pad_edge=False, padding=0)
        table.add_column("compound", no_wrap=True)
        for heading in ("m/z", "ppb", "+/-", "true ppb"):
            table.add_column(heading, justify="right", no_wrap=True, min_width=7)
        table.add_column("trend", no_wrap=True, style="cyan")
        table.add_column("flags", style="yellow", overflow="fold")
        bars = "▁▂▃▄▅▆▇█" if self._console.encoding.startswith("utf") else "_.-=*#"
        for i in _most_abundant(result, truth_ppb, max_rows):
            ion = result.method.ions[i]
            table.add_row(
                Text(one_line(ion.name)),
                f"{ion.mz:.3f}",
                Text(_number(result.ppb[i], 3), "bold"),
                _number(result.ppb_err[i], 3),
                _number(truth_ppb[ion.name], 3),
                _trend(self._history[ion.name], bars),
                Flag(int(result.ion_flags[i])).text,
            )
        return table

    def _caption(self, result: Result) -> str:
        parts = [f"{result.seq + 1} spectra"]
        if math.isfinite(result.residual_ppm):
            parts.append(f"mass residual {result.residual_ppm:.1f} ppm")
        for key, form in (("resolution", "resolution {:.0f}"), ("e_n_td", "E/N {:.0f} Td")):
            if math.isfinite(result.instrument.get(key, math.nan)):
                parts.append(form.format(result.instrument[key]))
        return ", ".join([*parts, result.flags.text] if result.flags else parts)


def _most_abundant(result: Result, wanted: Mapping[str, float], count: int | None) -> list[int]:
    """Return the indices of the `count` most abundant of the wanted ions, in the order of the peak list."""
    true_ppb = {i: wanted[ion.name] for i, ion in enumerate(result.method.ions) if ion.name in wanted}
    return sorted(sorted(true_ppb, key=true_ppb.__getitem__, reverse=True)[:count])


def _number(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if math.isfinite(value) else ""


def _trend(values: Iterable[float], bars: str) -> str:
    top = max((value for value in values if value > 0), default=1.0)
    steps = len(bars) - 1
    return "".join(bars[round(max(v, 0) / top * steps)] if math.isfinite(v) else " " for v in values)
