"""Read stored results as the signals that they were, without what the live quantify stage added."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ptrstream.campaign.finalize.settings import FinalizeSettings
from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.extract.chemistry_switch import ChemistrySwitch
from ptrstream.model import NO_FLAGS, Basis, Flag, Signals
from ptrstream.store.database import StoreError
from ptrstream.store.final.input import FinalizeReader

# The flags and the entries of `Result.instrument` that the quantify stage sets, and so will set again.
LIVE_ION_FLAGS = np.uint32(Flag.K_ASSUMED | Flag.BEYOND_CURVE | Flag.NO_ZERO | Flag.NO_CALIBRATION)
_LIVE_FLAGS = int(
    Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_REAGENT | Flag.NO_REACTOR | Flag.REAGENT_DEPLETED
)
_LIVE_STATE = {
    *("length_cm", "voltage_v", "pressure_mbar", "temperature_c", "e_n_td", "reaction_time_us"),
    *("reagent_cps", "depletion", "zero_age_s", "calibration_age_s"),
    *(f"{ion.key}_ratio" for ion in SOURCE_IONS),
}


class StoredSignalReader(FinalizeReader):
    """Reads the signals and the settings in a store."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._bases_by_method: dict[int, Basis] = {}
        self._updated_bases: dict[Basis, Basis] = {}

    def own_settings(self) -> tuple[FinalizeSettings, str]:
        """Return the settings of the last finalization, else of the newest result, and which it is."""
        if (text := self.last_finalization_settings()) is not None:
            return FinalizeSettings.from_json(text), "its last finalization"
        if (text := self.newest_result_settings()) is not None:
            return FinalizeSettings.from_json(text), "its newest result"
        if (method := self.newest_method()) and "chemistry" not in (sections := json.loads(method.settings)):
            return FinalizeSettings.from_json(json.dumps({"config": sections})), "its newest result"
        raise StoreError(f"{self.file}: holds no settings; give a config file")

    def signals(
        self, settings: FinalizeSettings, start_ns: int, end_ns: int
    ) -> Iterator[tuple[int, Signals]]:
        """Yield the id and the signals of each result in that range, by rising time."""
        config, main_ion = settings.config, settings.config.reagent_ion
        switch, switch_by_channel = ChemistrySwitch(config), ChemistrySwitch(config)
        last_chemistry, switch_flags = None, NO_FLAGS
        for row in self.signal_rows(start_ns, end_ns):
            basis = self._bases_by_method.get(row.method_id) or self._basis(row.method_id, settings)
            listed, chemistry = len(basis.peaks), basis.chemistry
            flags = row.flags & ~_LIVE_FLAGS
            # A switch of the reagent ion sets SETTLING and MODE_UNKNOWN too, so its part is found again.
            if chemistry not in POLARITIES and (
                config.chemistries or switch_flags or chemistry != last_chemistry
            ):
                _, switch_flags, _ = switch.update(row.time_ns, row.channels, chemistry or main_ion)
                last_chemistry = chemistry
                flags |= int(switch_flags)
                if row.flags & Flag.MODE_UNKNOWN.value:
                    _, channel_flags, _ = switch_by_channel.update(row.time_ns, row.channels, None)
                    flags |= int(channel_flags & Flag.MODE_UNKNOWN)
            signals = Signals(
                run=row.run,
                seq=row.seq,
                time_ns=row.time_ns,
                duration_s=row.duration_s,
                flags=Flag(flags),
                axis=None,
                residual_ppm=math.nan,
                basis=basis,
                cps=row.cps[:listed],
                cps_err=row.cps_err[:listed],
                ion_flags=row.ion_flags[:listed],
                reagent_cps=row.reagent_cps,
                reagent_cps_err=row.reagent_cps_err,
                instrument={key: value for key, value in row.instrument.items() if key not in _LIVE_STATE},
                channels=row.channels,
            )
            yield row.id, signals

    def _basis(self, method_id: int, settings: FinalizeSettings) -> Basis:
        """Return a method's basis. Equal ones are one object, so that a restart is no change of list."""
        if (stored := self.method_by_id(method_id).basis) is None:
            raise StoreError(f"{self.file}: has results that do not say what their signals were")
        if stored not in self._updated_bases:
            new = settings.updated_basis(stored)
            self._updated_bases[stored] = next(
                (old for old in self._updated_bases.values() if old == new), new
            )
        basis = self._bases_by_method[method_id] = self._updated_bases[stored]
        return basis
