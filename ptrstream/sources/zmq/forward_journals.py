"""Manage the folder in which a forwarder keeps each daemon's journal of files read.

A journal is too long to go in a position. So the daemon's position names the journal, and says how much of it
counts. If the journal is lost, reading goes on from the position's own file. Only a file that arrived out of
order is then missed.
"""

import contextlib
import os
import re
from pathlib import Path

from ptrstream.model import ConfigError

_NAME = "[0-9a-f]{16}"
_KEPT = 100


def usual_folder() -> Path:
    """Return the folder for journals when ``--state`` is not given."""
    variable = "LOCALAPPDATA" if os.name == "nt" else "XDG_STATE_HOME"
    # Path.home() raises for a service account that has no home.
    home = Path(os.path.expanduser("~"))  # noqa: PTH111
    return Path(os.environ.get(variable) or home / ".local" / "state", "ptrstream", "forward")


def prepare(state: Path, instrument_folder: Path) -> None:
    """Make the folder, and remove all but the newest journals, since each new store begins one."""
    if state.resolve().is_relative_to(instrument_folder.resolve()):
        raise ConfigError(f"{state}: lies in the instrument's folder, which is only read; give --state DIR")
    try:
        state.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"{state}: cannot be made: {error.strerror}; give --state DIR") from None
    with contextlib.suppress(OSError):
        journals = [path for path in state.iterdir() if re.fullmatch(rf"{_NAME}\.jsonl", path.name)]
        for path in sorted(journals, key=lambda path: path.stat().st_mtime_ns)[:-_KEPT]:
            path.unlink()


def split_position(position: str | None, new_name: str) -> tuple[str, str | None]:
    """Split a daemon's position into the journal's name and the file source's own position."""
    if named := re.fullmatch(rf"({_NAME}) (.*)", position or "", re.DOTALL):
        return named[1], named[2] or None
    return new_name, position
