"""Stored results as the signals that they were, without what the live quantify stage added."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ptrstream.campaign.finalize.settings import Settings
from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.config.sections.finalize import ALL_TIME
from ptrstream.model import NO_FLAGS, Basis, Flag, Signals
from ptrstream.quantify.chemistry_switch import ChemistrySwitch
from ptrstream.store.database import StoreError
from ptrstream.store.reader import StoreReader
from ptrstream.store.rows import named_values

LIVE_ION_FLAGS = np.uint32(Flag.K_ASSUMED | Flag.BEYOND_CURVE | Flag.NO_ZERO | Flag.NO_CALIBRATION)
_LIVE_FLAGS = int(
    Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_REAGENT | Flag.NO_REACTOR | Flag.REAGENT_DEPLETED
)
_LIVE_STATE = {
    *("length_cm", "voltage_v", "pressure_mbar", "temperature_c", "e_n_td", "reaction_time_us"),
    *("reagent_cps", "depletion", "zero_age_s", "calibration_age_s"),
    *(f"{ion.key}_ratio" for ion in SOURCE_IONS),
}
_PAGE_ROWS = 128
_PAGE = f"""SELECT id, time_ns, run, seq, duration_s, flags, method_id, instrument_names_id, channel_names_id,
    instrument, channels, reagent_cps, reagent_cps_err, cps, cps_err, ion_flags FROM results
    WHERE (time_ns, run, seq) > (?, ?, ?) AND time_ns < ? ORDER BY time_ns, run, seq LIMIT {_PAGE_ROWS}"""


class StoredSignals(StoreReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.file = self._file
        self._bases: dict[int, Basis] = {}
        self._amended: dict[Basis, Basis] = {}

    def extent(self, start_ns: int, end_ns: int) -> tuple[int, int] | None:
        """The times of the first and the last result in that range."""
        query = "SELECT time_ns FROM results WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns {} LIMIT 1"
        first, last = (self._select(query.format(order), (start_ns, end_ns)) for order in ("ASC", "DESC"))
        return (first[0][0], last[0][0]) if first and last else None

    def recorded_modes(self) -> set[str]:
        """Zeros and calibrations may have been marked by hand, without a rule in the config."""
        query = "SELECT DISTINCT type FROM events WHERE id IN (SELECT event_id FROM records)"
        return {row[0] for row in self._select(query, ())}

    def own_settings(self) -> tuple[Settings, str]:
        """Those of the last finalization, else of the newest result; and which it is."""
        for table, which in (
            ("finalizations WHERE state = 'done'", "its last finalization"),
            ("results", "its newest result"),
        ):
            newest = f"SELECT settings_id FROM {table} ORDER BY id DESC LIMIT 1"
            for row in self._select(f"SELECT json FROM settings WHERE id = ({newest})", ()):
                return Settings.from_json(row[0]), which
        for row in self._select("SELECT method_id FROM results ORDER BY id DESC LIMIT 1", ()):
            if "chemistry" not in (sections := json.loads(self._method(row[0]).settings)):
                return Settings.from_json(json.dumps({"config": sections})), "its newest result"
        raise StoreError(f"{self._file}: holds no settings; give a config file")

    def signals(self, settings: Settings, start_ns: int, end_ns: int) -> Iterator[tuple[int, Signals]]:
        """Each with its result's id, by rising time."""
        config, place = settings.config, (start_ns, "", ALL_TIME[0])
        switch, by_channel, main_ion = ChemistrySwitch(config), ChemistrySwitch(config), config.reagent_ion
        last, switched = None, NO_FLAGS
        while page := self._select(_PAGE, (*place, end_ns)):
            for (
                row_id,
                time_ns,
                run,
                seq,
                duration_s,
                stored,
                method_id,
                names,
                channel_names,
                *blobs,
            ) in page:
                basis = self._bases.get(method_id) or self._basis(method_id, settings)
                size, name = len(basis.peaks), basis.chemistry
                channels = named_values(self._names(channel_names), blobs[1])
                state = zip(self._names(names), np.frombuffer(blobs[0], "<f8").tolist(), strict=True)
                flags = stored & ~_LIVE_FLAGS
                # The switch of reagent ion sets two of the same flags, and is asked again for its share.
                if name not in POLARITIES and (config.chemistries or switched or name != last):
                    stated = name or main_ion
                    switched, last = switch.tell(time_ns, channels, stated)[1], name
                    flags |= int(switched)
                    if stored & Flag.MODE_UNKNOWN.value:
                        flags |= int(by_channel.tell(time_ns, channels, None)[1] & Flag.MODE_UNKNOWN)
                yield (
                    row_id,
                    Signals(
                        *(run, seq, time_ns, math.nan if duration_s is None else duration_s),
                        *(Flag(flags), None, math.nan, basis),
                        cps=np.frombuffer(blobs[4], "<f4", size),
                        cps_err=np.frombuffer(blobs[5], "<f4", size),
                        ion_flags=np.frombuffer(blobs[6], "<u4", size),
                        reagent_cps=np.frombuffer(blobs[2], "<f4"),
                        reagent_cps_err=np.frombuffer(blobs[3], "<f4"),
                        instrument={key: value for key, value in state if key not in _LIVE_STATE},
                        channels=channels,
                    ),
                )
            place = page[-1][1:4]

    def rates(self, ids: Sequence[int]) -> dict[int, Any]:
        """The blobs cps, cps_err and ion_flags of those results that are still there."""
        query = f"SELECT id, cps, cps_err, ion_flags FROM results WHERE id IN ({', '.join('?' * len(ids))})"
        return {row[0]: row[1:] for row in self._select(query, tuple(ids))}

    def _basis(self, method_id: int, settings: Settings) -> Basis:
        """Equal ones are one object: a restart of the daemon is no change of the list."""
        if (stored := self._method(method_id).basis) is None:
            raise StoreError(f"{self._file}: has results that do not say what their signals were")
        if stored not in self._amended:
            new = settings.amended(stored)
            self._amended[stored] = next((old for old in self._amended.values() if old == new), new)
        basis = self._bases[method_id] = self._amended[stored]
        return basis
