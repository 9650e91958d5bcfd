"""Write a first config for an instrument from one of its files, for ``ptrstream init``."""

import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ptrstream.campaign.inspection import likely_valve_channel, looks_like_vocus, open_newest_file
from ptrstream.config.sections.web import WebConfig
from ptrstream.formats.output.plain_text import one_line
from ptrstream.formats.spectrum_file import SpectrumFile
from ptrstream.model import ConfigError, Flag, Spectrum

# One to three folders at the end of a path, such as 2024-06-01, 2024/06/01 or 01.06.2024.
_DATED_FOLDERS = re.compile(
    r"(/((19|20)\d\d([-_. /]?[01]\d([-_. /]?[0-3]\d)?)?|[0-3]\d[-_.][0-3]\d[-_.](19|20)\d\d))+$"
)
_REACTOR_EXAMPLES = {"length_cm": 9.5, "voltage_v": 600, "pressure_mbar": 2.3, "temperature_c": 60}


class StarterConfig(NamedTuple):
    """The text of a config, and the two paths that were chosen for it."""

    text: str
    source_folder: Path
    store: Path
    """This may be relative to the folder of the config."""


def starter_config(path: Path, config_folder: Path) -> StarterConfig:
    """Make a commented config that follows the instrument's folder `path`, or the folder of the file `path`.

    `config_folder` is the absolute path of the folder in which the config will be saved.
    """
    with open_newest_file(path) as file:
        folder = path.resolve() if path.is_dir() else _above_dates(path.resolve().parent)
        store = _store_outside(folder, config_folder)
        return StarterConfig("\n".join(_lines(file, folder, store)) + "\n", folder, store)


def _above_dates(folder: Path) -> Path:
    """Return the folder above any dated subfolders, because tomorrow's files go to a new one."""
    dated = _DATED_FOLDERS.search(folder.as_posix())
    above = folder.parents[dated[0].count("/") - 1] if dated else folder
    return folder if above == above.parent else above


def _store_outside(folder: Path, config_folder: Path) -> Path:
    """Choose a path for the store outside the instrument's `folder`, which must never be written to."""
    if not (config_folder / "store").is_relative_to(folder):
        return Path("store")
    for parent in (folder.parent, Path.home().resolve()):
        store = parent / f"{folder.name or 'ptrstream'}-store"
        if not parent.is_relative_to(folder) and _can_be_written(store):
            return store
    raise ConfigError(f"{folder}: the store must lie outside it; use --out to put the config elsewhere")


def _can_be_written(store: Path) -> bool:
    """Try to create the folder. `os.access` is no use: on Windows it calls every folder writable."""
    try:
        probe = store / f"probe-{os.getpid()}" if store.exists() else store
        probe.mkdir()
        probe.rmdir()
    except OSError:
        return False
    return True


def _lines(file: SpectrumFile, folder: Path, store: Path) -> Iterator[str]:
    setup, first = file.setup, next(file.spectra())
    yield f"# Made from {one_line(file.path.name)}. Paths are relative to this file."
    yield "\n[instrument]"
    yield _setting("name", "ptr", "tags every point in InfluxDB")
    if looks_like_vocus(file):
        yield _setting("preset", "vocus", "as the file suggests: ppb then needs a calibration")
    if first.mz is None and setup.detector is None:
        yield _example("detector", "tdc", 'or "adc"; the file does not say, and adc is assumed')
    elif setup.detector is not None:
        yield _example("detector", setup.detector, "as the file says")
    if first.flags & Flag.TIME_ZONE_ASSUMED:
        yield _example("timezone", "Europe/Paris", "of the instrument's clock; the file does not say")

    yield "\n[source]"
    yield _setting("kind", "files")
    yield _setting("path", folder.as_posix(), "with its subfolders")
    yield _example("start", "newest", "to skip the files that are there already")

    yield from _tof_lines(file) if first.mz is None else _orbitrap_lines(first)

    valve = likely_valve_channel(file.channel_names)
    guess = "an example; `ptrstream mark` needs none"
    if valve:
        guess = (
            f"a guess: check it, and its values; it reads {first.channels.get(valve, math.nan):g} in the file"
        )
    for mode, state in (("zero", 1), ("calibration", 2)):
        yield "\n# [[modes]]"
        yield _example("name", mode)
        yield _example("channel", valve or "Valve monitor []", guess if mode == "zero" else "")
        yield _example("equals", state)
        yield _example("settle_s", 10, "left out after each switch" if mode == "zero" else "")
    yield "\n# [standard.ppb]".ljust(36) + "# at the inlet during a calibration, by name or formula"
    yield _example('"C3H7O+"', 20.0, "acetone; put your own standard for this example")

    yield "\n[store]"
    yield _setting("path", store.as_posix(), "on a local disk, outside the instrument's folder")

    yield "\n[web]".ljust(36) + "# the live page, for this computer only"
    yield _setting("port", WebConfig().port)

    yield "\n# [[influxdb]]"
    yield _example("url", "http://127.0.0.1:8086")
    yield _example("database", "ptr", "the 1.x API; for v2 give bucket, org and token_env instead")


def _orbitrap_lines(first: Spectrum) -> Iterator[str]:
    yield "\n[peaks]"
    yield _example("list", "peaks.csv", "the ions to follow; `ptrstream survey` makes a list")
    yield "\n[orbitrap]"
    yield _example("average_s", 300, "longer averages show weaker ions")
    sign = "positive" if first.setup.polarity > 0 else "negative"
    yield _example("polarity", sign, "as the first scan; leaves out the others")
    if first.setup.resolution_at_200 is None:
        yield _example("resolution_at_200", 120_000, "an example; the file does not say")


def _tof_lines(file: SpectrumFile) -> Iterator[str]:
    from ptrstream.quantify.reactor import find_channels

    yield "\n[peaks]"
    yield _example("list", "peaks.csv", "default: the file's table if it names ions, else a built-in list")

    channels = dict(find_channels(file.setup.reactor_channels, file.channel_names))
    yield "\n[reactor]".ljust(36) + "# each a number or a channel name"
    for key, example in _REACTOR_EXAMPLES.items():
        if key in channels:
            yield _example(key, channels[key], "found in the file")
        elif looks_like_vocus(file):
            yield _example(key, example, "an example; a calibrated Vocus does without")
        elif key == "length_cm" and "e_n_td" in channels:
            yield _example(key, example, "an example; without it, the length follows from E/N")
        else:
            yield _example(key, example, "NEEDED for ppb; put your own value for this example")


def _setting(key: str, value: str | float, comment: str = "") -> str:
    """Return one line of TOML."""
    # A JSON string is a TOML string too.
    line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    return f"{line:<34} # {comment}" if comment else line


def _example(key: str, value: str | float, comment: str = "") -> str:
    """Return a setting that is commented out."""
    return _setting(f"# {key}", value, comment)
