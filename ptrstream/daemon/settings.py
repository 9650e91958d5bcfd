"""The config and the files that it names: reading and describing them, and noticing changes."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ptrstream.config import Config, load_config
from ptrstream.config.recorded import all_settings
from ptrstream.config.sections.mqtt import BrokerConfig
from ptrstream.detect.attribution import Tracers, read_tracers
from ptrstream.engine import Engine
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import ConfigError, Peak

_STILL_LOOKS = 2
_Stamp = tuple[int, ...] | None


@dataclass(frozen=True, slots=True)
class Settings:
    config: Config
    peaks: tuple[Peak, ...] | None = None
    chemistry_peaks: tuple[tuple[str, tuple[Peak, ...]], ...] = ()
    """The list of each further reagent ion that has its own."""
    tracers: Tracers | None = None

    def new_engine(self) -> Engine:
        return Engine(self.config, peaks=self.peaks)

    def same_numbers(self, other: "Settings") -> bool:
        return all_settings(self.config) == all_settings(other.config) and self._files() == other._files()

    def changes_from(self, old: "Settings") -> list[str]:
        """The names of the sections that differ."""
        return [name for name in Config.model_fields if self._section(name) != old._section(name)]

    def to_json(self) -> str:
        """What bears on the results. Servers and secrets do not, and stay out of the store."""
        sections = all_settings(self.config)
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
        """A position holds for as long as this stays the same."""
        source, keys = self.config.source, {"kind", "path", "address", "url"}
        return json.dumps(source and source.model_dump(mode="json", include=keys), sort_keys=True)

    def _section(self, name: str) -> object:
        section = getattr(self.config, name)
        if name == "web":
            # An empty [web] differs from none.
            return section, name in self.config.model_fields_set
        return section, self._files().get(name)

    def _files(self) -> dict[str, object]:
        """What the files hold, by the section that names them."""
        return {"peaks": self.peaks, "chemistries": self.chemistry_peaks, "plumes": self.tracers}


class SettingsFiles:
    """A config file and the peak lists and tracers that it names. Its methods block."""

    def __init__(self, config_path: Path) -> None:
        self._path = config_path
        self._read: dict[Path, _Stamp] = {}
        self._seen: dict[Path, _Stamp] = {}
        self._still_looks = 0

    def read(self) -> Settings:
        # Stamped before reading, so that a change in between is seen at the next look.
        self._read = {self._path: _stamp(self._path)}
        config = load_config(self._path)
        if config.source is None:
            raise ConfigError(f"{self._path}: has no [source] section; ptrstream init PATH writes one")
        lists = {entry.name: entry.peaks.list for entry in config.chemistries if entry.peaks.list}
        main, tracers = config.peaks.list, config.plumes.tracers
        self._read |= {path: _stamp(path) for path in (main, tracers, *lists.values()) if path}
        return Settings(
            config,
            tuple(read_peak_list(main)) if main else None,
            tuple((name, tuple(read_peak_list(path))) for name, path in lists.items()),
            read_tracers(tracers) if tracers else None,
        )

    def look(self) -> Settings | None:
        """The new settings, once the files have changed and then lain still. Raises once for bad ones."""
        stamps = self._stamps()
        self._still_looks = self._still_looks + 1 if stamps == self._seen else 0
        self._seen = stamps
        if stamps == self._read or self._still_looks < _STILL_LOOKS:
            return None
        try:
            settings = self.read()
        except Exception:
            if self._is_being_saved(stamps):
                return None
            raise
        return None if self._is_being_saved(stamps) else settings

    def _is_being_saved(self, before: dict[Path, _Stamp]) -> bool:
        if all(_stamp(path) == stamp for path, stamp in (before | self._read).items()):
            return False
        # No file has this stamp, so they are read again whatever becomes of them.
        self._read[self._path] = ()
        return True

    def _stamps(self) -> dict[Path, _Stamp]:
        return {path: _stamp(path) for path in self._read}


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino
