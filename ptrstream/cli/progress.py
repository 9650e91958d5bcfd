"""A progress bar on one line of a terminal. Loading rich's would take longer than many runs do."""

import shutil
import sys
import time

from ptrstream.cli.messages import say
from ptrstream.formats.output.plain_text import one_line

_REDRAW_S = 0.1
_BAR_WIDTH = 24


class Progress:
    """Draws on standard error if that is a terminal, and otherwise only passes messages on."""

    def __init__(self) -> None:
        self.visible = sys.stderr.isatty()
        self._started = time.monotonic()
        self._drawn_at = -_REDRAW_S
        self._drawn_width = 0

    def show(self, fraction: float, label: str) -> None:
        """Redraw the bar with the `fraction` that is done."""
        now = time.monotonic()
        if not self.visible or now - self._drawn_at < _REDRAW_S:
            return
        self._drawn_at = now
        left = ""
        if fraction > 0 and now - self._started > 2:
            minutes, seconds = divmod(round((now - self._started) * (1 - fraction) / fraction), 60)
            left = f"{minutes}:{seconds:02} left  "
        bar = ("#" * int(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
        self._draw(f"[{bar}] {fraction:4.0%}  {left}{one_line(label)}")

    def say(self, text: str) -> None:
        """Write a line above the bar."""
        self.clear()
        say(text)

    def clear(self) -> None:
        """Remove the bar."""
        if self._drawn_width:
            self._draw("")

    def _draw(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line.ljust(self._drawn_width)}\r", end="", file=sys.stderr, flush=True)
        self._drawn_width = len(line)
