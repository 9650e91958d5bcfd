"""Remember where reading has crashed or hung, and keep the next reading process away from there."""

import collections
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ptrstream.formats.readers import format_of
from ptrstream.model import InputError
from ptrstream.sources.files.watched_file import WatchedFile

WHOLE_FILE = -1
ReadPlace = tuple[str, int]
"""A file's name as in `FileProgress.path`, and a row or WHOLE_FILE. An empty name is the folder."""
FOLDER: ReadPlace = ("", WHOLE_FILE)

_CRASHES_TO_BE_CERTAIN = 3
_MAX_BAD_ROWS = 8
_CHANGED_FILE_S = 10.0
_SAME_FILE_S = 3600.0
"""A file that always crashes is tried again after this time, or after `_CHANGED_FILE_S` if it changes."""
_HUNG_FILE_S = 300.0


class CrashSite(NamedTuple):
    """A place where reading has crashed or hung. It is `certain` once that has happened several times."""

    name: str
    row: int
    hangs: bool
    certain: bool
    since: float


class CrashCounter:
    """This counts crashes in the daemon. A read that meets a write fails once, but damage fails always."""

    def __init__(self) -> None:
        self._counts: collections.Counter[ReadPlace] = collections.Counter()
        self._sites: dict[ReadPlace, CrashSite] = {}

    def add(self, place: ReadPlace, hangs: bool) -> None:
        """Count a crash or a hang at `place`."""
        if place == FOLDER:
            return
        name, now = place[0], time.monotonic()
        self._counts[place] += 1
        self._sites[place] = CrashSite(*place, hangs, self._counts[place] >= _CRASHES_TO_BE_CERTAIN, now)
        # Each bad row takes several restarts, so a file full of them must not hold up the rest.
        bad_rows = sum(site.certain for site in self._sites.values() if site.name == name)
        if self._counts[place] >= _CRASHES_TO_BE_CERTAIN and bad_rows >= _MAX_BAD_ROWS:
            self._sites[name, WHOLE_FILE] = CrashSite(name, WHOLE_FILE, hangs, True, now)

    def clear_before(self, name: str, rows: int) -> None:
        """Forget a file's chance failures, now that it has been read up to `rows`."""
        for place, site in list(self._sites.items()):
            if site.name == name and site.row < rows and not (site.certain and site.row >= 0):
                del self._sites[place], self._counts[place]

    def sites(self) -> list[CrashSite]:
        """Return all known sites, for the next reading process."""
        return list(self._sites.values())


class CrashGuard:
    """In the reading process, this sends each new place to the daemon and refuses the certain sites."""

    def __init__(
        self, sites: Iterable[CrashSite] = (), heartbeat: Callable[[ReadPlace], None] = lambda _: None
    ) -> None:
        self.heartbeat = heartbeat
        self._sites = {(site.name, site.row): site for site in sites}
        self._crashed_files = {name for name, _ in self._sites}
        self._signatures: dict[str, tuple[int, int] | None] = {}

    def has_crashed_in(self, entry: WatchedFile) -> bool:
        """Return whether any site is in this file."""
        return entry.name in self._crashed_files

    def enter(self, entry: WatchedFile, row: int = WHOLE_FILE) -> None:
        """Call this before reading a file or a row. It raises InputError if that always crashes or hangs."""
        site = self._sites.get((entry.name, row))
        if site is not None and site.certain and (row >= 0 or not self._may_retry(site, entry)):
            culprit = "the HDF5 library" if format_of(entry.path).growing else "its reader"
            cause = f"reading it {'hangs' if site.hangs else f'crashes {culprit}'} every time"
            raise InputError(f"{entry.path}: {f'spectrum {row}: ' if row >= 0 else ''}{cause}")
        self.heartbeat((entry.name, row))

    def _may_retry(self, site: CrashSite, entry: WatchedFile) -> bool:
        changed = self._signatures.setdefault(entry.name, entry.signature) != entry.signature
        wait_s = _HUNG_FILE_S if site.hangs else _CHANGED_FILE_S if changed else _SAME_FILE_S
        return time.monotonic() - site.since >= wait_s
