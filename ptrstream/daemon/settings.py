"""Reads the config and the files that it names, and notices when they change."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ptrstream.config import Config, load_config
from ptrstream.config.recorded import recorded_settings
from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.detect.attribution import Tracers, read_tracers
from ptrstream.engine import Engine
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import ConfigError, Peak

_UNCHANGED_CHECKS = 2
"""Changed files are read only after so many checks in a row have found them the same."""
_FileStamp = tuple[int, ...] | None


@dataclass(frozen=True, slots=True)
class DaemonSettings:
    """A config, with the contents of the files that it names."""

    config: Config
    peaks: tuple[Peak, ...] | None = None
    chemistry_peaks: tuple[tuple[str, tuple[Peak, ...]], ...] = ()
    """The peak list of each further reagent ion, with the name of its entry in [[chemistries]]."""
    tracers: Tracers | None = None

    def new_engine(self) -> Engine:
        return Engine(self.config, peaks=self.peaks)

    def gives_same_results(self, other: DaemonSettings) -> bool:
        """Return whether an engine for `other` would give the same results and events."""
        return (
            recorded_settings(self.config) == recorded_settings(other.config)
            and self._file_contents() == other._file_contents()
        )

    def changes_from(self, old: DaemonSettings) -> list[str]:
        """Return the names of the sections that differ, or whose files differ."""
        return [name for name in Config.model_fields if self._section(name) != old._section(name)]

    def to_json(self) -> str:
        """Return the settings that the store keeps with each result. Servers and secrets stay out."""
        sections = recorded_settings(self.config)
        sections["outside"] = [
            topic.model_dump(mode="json", exclude=set(BrokerConfig.model_fields))
            for topic in self.config.outside
        ]
        peaks = None if self.peaks is None else [asdict(peak) for peak in self.peaks]
        files: dict[str, object] = {"peaks": peaks}
        if self.chemistry_peaks:
            files["chemistry_peaks"] = {name: list(map(asdict, own)) for name, own in self.chemistry_peaks}
        if self.tracers is not None:
            files["tracers"] = list(map(asdict, self.tracers))
        return json.dumps({"config": sections, **files}, sort_keys=True, default=float)

    def source_identity(self) -> str:
        """Return a text that identifies the source. A saved position is valid while this stays the same."""
        source, keys = self.config.source, {"kind", "path", "address", "url"}
        return json.dumps(source and source.model_dump(mode="json", include=keys), sort_keys=True)

    def _section(self, name: str) -> object:
        section = getattr(self.config, name)
        if name == "web":
            # An empty [web] differs from none.
            return section, name in self.config.model_fields_set
        return section, self._file_contents().get(name)

    def _file_contents(self) -> dict[str, object]:
        """Return what the files hold, by the section that names them."""
        return {"peaks": self.peaks, "chemistries": self.chemistry_peaks, "plumes": self.tracers}


class SettingsFiles:
    """Watches a config file, and the peak lists and tracers that it names. Its methods block."""

    def __init__(self, config_path: Path) -> None:
        self._path = config_path
        self._stamps_when_read: dict[Path, _FileStamp] = {}
        self._stamps_at_last_check: dict[Path, _FileStamp] = {}
        self._unchanged_checks = 0

    def read(self) -> DaemonSettings:
        """Read all the files. Raises `InputError` if one of them is invalid."""
        # The stamp is taken before reading, so that a change in between is seen at the next check.
        self._stamps_when_read = {self._path: _stamp(self._path)}
        config = load_config(self._path)
        if config.source is None:
            raise ConfigError(f"{self._path}: has no [source] section; ptrstream init PATH writes one")
        lists = {entry.name: entry.peaks.list for entry in config.chemistries if entry.peaks.list}
        main, tracers = config.peaks.list, config.plumes.tracers
        self._stamps_when_read |= {path: _stamp(path) for path in (main, tracers, *lists.values()) if path}
        return DaemonSettings(
            config,
            tuple(read_peak_list(main)) if main else None,
            tuple((name, tuple(read_peak_list(path))) for name, path in lists.items()),
            read_tracers(tracers) if tracers else None,
        )

    def check(self) -> DaemonSettings | None:
        """Return the new settings if the files have changed and then stayed the same, else None.

        For invalid files it raises, but only once for each change.
        """
        stamps = self._stamps()
        self._unchanged_checks = self._unchanged_checks + 1 if stamps == self._stamps_at_last_check else 0
        self._stamps_at_last_check = stamps
        if stamps == self._stamps_when_read or self._unchanged_checks < _UNCHANGED_CHECKS:
            return None
        try:
            settings = self.read()
        except Exception:
            if self._is_being_saved(stamps):
                return None
            raise
        return None if self._is_being_saved(stamps) else settings

    def _is_being_saved(self, before: dict[Path, _FileStamp]) -> bool:
        if all(_stamp(path) == stamp for path, stamp in (before | self._stamps_when_read).items()):
            return False
        # No file has this stamp, so they are read again whatever becomes of them.
        self._stamps_when_read[self._path] = ()
        return True

    def _stamps(self) -> dict[Path, _FileStamp]:
        return {path: _stamp(path) for path in self._stamps_when_read}


def _stamp(path: Path) -> _FileStamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino
