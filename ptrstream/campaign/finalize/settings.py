"""The settings to finalize with, and how they update a stored peak list."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import ValidationError

from ptrstream.config import Config
from ptrstream.config.recorded import recorded_settings
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import Basis, ConfigError, Peak, Reagent
from ptrstream.quantify.columns import ASSUMED_K

# A stored ion is one of the present list if their m/z agree this well. With the same name, less is needed.
_SAME_PPM, _SAME_NAME_PPM = 2.0, 100.0
_SAME_REAGENT_MZ = 0.01


@dataclass(frozen=True, slots=True)
class FinalizeSettings:
    """A config with its peak lists."""

    config: Config
    lists: Mapping[str, tuple[Peak, ...]]
    """The peak list of each chemistry."""

    @classmethod
    def of(cls, config: Config) -> Self:
        """Read the peak lists that a config names."""
        paths = {"": config.peaks.list} | {each.name: each.peaks.list for each in config.chemistries}
        return cls(config, {name: tuple(read_peak_list(path)) for name, path in paths.items() if path})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what `to_json` wrote, or the daemon's record of its settings, which has the same form."""
        stored = json.loads(text)
        sections = {k: v for k, v in stored["config"].items() if k in Config.model_fields}
        for name in ("outside", "plumes"):
            sections.pop(name, None)
        for chemistry in sections.get("chemistries", ()):
            # This path is never opened, because the list itself is in the record.
            chemistry["peaks"] = {"list": "stored"}
            chemistry["reactor"] = {k: v for k, v in chemistry["reactor"].items() if v is not None}
        lists = {"": stored.get("peaks"), **stored.get("chemistry_peaks", {})}
        try:
            config = Config.model_validate(_without_none(sections))
        except ValidationError:
            raise ConfigError("the store's own settings cannot be used; give a config file") from None
        return cls(config, {name: tuple(Peak(**p) for p in own) for name, own in lists.items() if own})

    def to_json(self) -> str:
        """Return the record that is stored with a finalization."""
        sections = recorded_settings(self.config) | {"finalize": self.config.finalize.model_dump(mode="json")}
        lists = {name: list(map(dataclasses.asdict, own)) for name, own in self.lists.items()}
        record = {"config": sections, "peaks": lists.pop("", None), "chemistry_peaks": lists}
        return json.dumps(record, sort_keys=True, default=float)

    def updated_basis(self, basis: Basis) -> Basis:
        """Return a stored basis with the names, k and other constants of the present list. The m/z stay."""
        config = self.config.by_chemistry().get(basis.chemistry)
        factors = config.reagent.ions if config else ()
        reagents = tuple(
            Reagent(old.mz, next((f for mz, f in factors if abs(mz - old.mz) < _SAME_REAGENT_MZ), old.factor))
            for old in basis.reagents
        )
        if not (listed := self.lists.get(basis.chemistry)):
            return dataclasses.replace(basis, reagents=reagents)
        k_is_placeholder = basis.own_table and all(peak.k == ASSUMED_K for peak in basis.peaks)
        named, mz = {peak.name: peak for peak in listed}, np.array([peak.mz for peak in listed])
        taken, peaks = {peak.name for peak in basis.peaks}, []
        for old in basis.peaks:
            new = named.get(old.name)
            if new is None or not _is_same(old, new, _SAME_NAME_PPM):
                new = listed[int(np.abs(mz - old.mz).argmin())]
                if new.name in taken or not _is_same(old, new, _SAME_PPM):
                    peaks.append(dataclasses.replace(old, k=None) if k_is_placeholder else old)
                    continue
            taken.add(new.name)
            peaks.append(dataclasses.replace(new, mz=old.mz, low=old.low, high=old.high))
        return dataclasses.replace(basis, peaks=tuple(peaks), reagents=reagents, own_table=False)


def _is_same(old: Peak, new: Peak, tolerance_ppm: float) -> bool:
    return old.summed == new.summed and abs(new.mz / old.mz - 1.0) < tolerance_ppm * 1e-6


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value
