"""List the watched folder, as often as that is cheap."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from ptrstream.formats.files import list_files
from ptrstream.model import Event
from ptrstream.sources.files.watched_file import signature_of

_SCAN_SHARE = 0.004
"""Listing the folder should take about this share of the time."""
_LONGEST_PAUSE_S = 60.0


class FolderScan:
    """This lists the instrument files below `root`, and reports when the folder cannot be reached."""

    def __init__(self, root: Path, report: Callable[[Event], None], heartbeat: Callable[[], None]) -> None:
        self.reachable = True
        self.expects_files = False
        self._root = str(root)
        self._prefix = os.path.join(self._root, "")  # noqa: PTH118
        self._report = report
        self._heartbeat = heartbeat
        self._due = -1e18
        self._folders: dict[str, object] = {}
        self._unlisted: set[str] = set()

    def name(self, path: str) -> str:
        """Return a path below the root, in a form that does not depend on the system or the mount."""
        return "." if path == self._root else path[len(self._prefix) :].replace(os.sep, "/")

    def path(self, name: str) -> str:
        """Return the full path for a `name`."""
        return self._root if name == "." else self._prefix + name.replace("/", os.sep)

    def list_soon(self) -> None:
        """Make the next call of `files` list the folder."""
        self._due = -1e18

    def files(self, now: float, active: str | None) -> list[str] | None:
        """Return the files, or None if no listing is due.

        A listing is also due when a folder above the `active` file has changed.
        """
        self._heartbeat()
        folders: dict[str, object] = {self._root: signature_of(self._root)}
        while active and len(active := os.path.dirname(active)) > len(self._prefix):  # noqa: PTH120
            folders[active] = signature_of(active)
        # Going on to another folder is no change, or a backlog would be listed again for each file.
        changed = any(self._folders.get(name, state) != state for name, state in folders.items())
        self._folders.update(folders)
        if now < self._due and self.reachable and not changed:
            return None
        self._folders = folders
        began = time.perf_counter()
        try:
            listed = self._list()
        except OSError as error:
            self._report_unreachable(error.strerror or str(error))
            return None
        if self.expects_files and not listed:
            self._report_unreachable("all its files are gone, as when a share is not mounted")
            return None
        cost_s = time.perf_counter() - began
        self._due = now + min(cost_s / _SCAN_SHARE, max(_LONGEST_PAUSE_S, 4 * cost_s))
        self.reachable = True
        self.expects_files = bool(listed)
        return listed

    def _list(self) -> list[str]:
        if os.path.isfile(self._root):  # noqa: PTH113
            return [self._root]
        listed = []
        for path in list_files(self._root, self._report_folder):
            listed.append(path)
            if not len(listed) % 32:
                self._heartbeat()
        return listed

    def _report_unreachable(self, cause: str) -> None:
        if self.reachable:
            message = f"{self._root}: {cause}. Waiting for it"
            self._report(Event("source", time.time_ns(), message, {"path": self._root}))
        self.reachable = False

    def _report_folder(self, folder: str, error: OSError) -> None:
        if folder not in self._unlisted:
            self._unlisted.add(folder)
            message = f"{folder}: cannot be listed: {error.strerror or error}"
            self._report(Event("source", time.time_ns(), message, {"path": folder}))
