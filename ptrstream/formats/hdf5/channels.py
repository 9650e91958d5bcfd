"""Find the instrument's channels, such as the drift pressure, in a file and give them unique names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import h5py

from ptrstream.formats.hdf5.access import table, text
from ptrstream.formats.hdf5.per_spectrum import PerSpectrumDataset, find_per_spectrum
from ptrstream.model import MAX_CHANNELS, InputError

REACTION_GROUP = "AddTraces/PTR-Reaction"

_MAX_NAME = 256
_MAX_GROUPS = 1_000
_REACTOR_UNITS = {
    "voltage_v": ("v",),
    "pressure_mbar": ("mbar", "hpa"),
    "temperature_c": ("°c", "ºc", "c", "degc", "deg c"),
    "e_n_td": ("td",),
}


@dataclass(frozen=True, slots=True)
class FileChannels:
    """The channels of one file."""

    datasets: tuple[PerSpectrumDataset, ...]
    columns: tuple[int, ...]
    """The column of each name, when the columns of all datasets are put side by side."""
    names: tuple[str, ...]
    reaction: tuple[str, ...]
    """The names in Ionicon's reaction group, by column; empty for a column without one."""
    notes: tuple[str, ...]


def reactor_channels(reaction: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Return (quantity, channel) pairs for the names in Ionicon's reaction group.

    The order of the columns decides, unless a column's unit contradicts it.
    """
    units = [_unit(name) for name in reaction]
    found = []
    for column, (quantity, accepted) in enumerate(_REACTOR_UNITS.items()):
        matches = [i for i, unit in enumerate(units) if unit in accepted]
        unlabelled = column < len(units) and units[column] == "" and not matches
        if column in matches or unlabelled:
            found.append((quantity, reaction[column]))
        elif len(matches) == 1:
            found.append((quantity, reaction[matches[0]]))
    return tuple(found)


def _unit(name: str) -> str | None:
    match = re.search(r"\[([^\[\]]*)\]$", name)
    return match[1].strip().lower() if match else None


def groups_holding(file: h5py.File, *members: str) -> list[str]:
    """Return the groups, down to four levels deep, that contain all of `members`."""
    found, level = [], [""]
    for _ in range(4):
        below = []
        for parent in level:
            group = file[parent or "/"]
            if parent and all(member in group for member in members):
                found.append(parent)
                continue
            for name in group:
                hard = isinstance(name, str) and group.get(name, getlink=True, getclass=True) is h5py.HardLink
                if hard and group.get(name, getclass=True) is h5py.Group:
                    below.append(f"{parent}/{name}".lstrip("/"))
            if len(below) > _MAX_GROUPS:
                raise InputError(f"more than {_MAX_GROUPS:,} groups on one level")
        level = below
    return found


def read_channels(
    file: h5py.File, groups: Iterable[str], data: str, info: str, bufs: int | None
) -> FileChannels:
    """Describe the channels in `groups`. Each group has its values in `data` and their names in `info`."""
    datasets: list[PerSpectrumDataset] = []
    columns: dict[str, int] = {}
    reaction: list[str] = []
    notes = []
    # The reaction group goes first, so that the values behind the vendor's ppb keep the plain names.
    for group in sorted(groups, key=lambda name: (name != REACTION_GROUP, name)):
        found = find_per_spectrum(file, f"{group}/{data}", bufs)
        labels = _labels(file, f"{group}/{info}")
        if found is None or len(labels) != found.width:
            if labels:
                notes.append(
                    f"the channels in {group} are left out: {data} does not fit {info} and the spectra"
                )
            continue
        offset = sum(earlier.width for earlier in datasets)
        if offset + found.width > MAX_CHANNELS:
            raise InputError(f"{group}: more than the limit of {MAX_CHANNELS:,} channels")
        datasets.append(found)
        for column, label in enumerate(labels):
            name = label and _unique(label, group.rpartition("/")[2][: _MAX_NAME // 2], columns)
            if name:
                columns[name] = offset + column
            if group == REACTION_GROUP:
                reaction.append(name)
    return FileChannels(
        tuple(datasets), tuple(columns.values()), tuple(columns), tuple(reaction), tuple(notes)
    )


def _labels(file: h5py.File, name: str) -> list[str]:
    info = table(file, name)
    if info is None or info.ndim not in (1, 2) or not info.size:
        return []
    if info.ndim == 1 or 1 in info.shape[:1]:
        return [text(label)[:_MAX_NAME] for label in info.ravel().tolist()]
    pairs = zip(map(text, info[0].tolist()), map(text, info[1].tolist()), strict=True)
    return [label and f"{label}[{unit}]"[:_MAX_NAME] for label, unit in pairs]


def _unique(label: str, group: str, taken: dict[str, int]) -> str:
    if label not in taken:
        return label
    name, repeat = f"{group}/{label}", 1
    while name in taken:
        repeat += 1
        name = f"{group}#{repeat}/{label}"
    return name
