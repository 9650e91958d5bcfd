"""The first pass: find the mode of each spectrum, normalise it, and keep the zeros and calibrations."""

import dataclasses
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.campaign.finalize.exclusions import Exclusions
from ptrstream.campaign.finalize.spool import Spool
from ptrstream.campaign.finalize.stretches import InstrumentSetting, StableStretch, StretchFinder
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import OTHER
from ptrstream.config.sections.finalize import StandardPeriodConfig
from ptrstream.config.sections.modes import ZERO
from ptrstream.model import ConfigError, Event, Flag, Mask, Method, Signals
from ptrstream.quantify.calibration.calibrator import GasCalibrator
from ptrstream.quantify.calibration.collector import CollectedPeriod
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.normalise import Normaliser
from ptrstream.quantify.quantifier import NormalisedSpectrum, Quantifier, QuantifierParts
from ptrstream.quantify.stage import method_for_chemistry
from ptrstream.quantify.zeros.zero import Zero

_NO_DATA = (Flag.NO_REAGENT | Flag.NO_AXIS).value


@dataclass(frozen=True, slots=True, eq=False)
class ColumnSet:
    """One set of columns with its method. Each peak list and each reagent ion has its own."""

    number: int
    chemistry: str
    config: Config
    """The config of the reagent ion. Its standard names the compounds of all periods together."""
    has_ppb: bool
    columns: ResultColumns
    normaliser: Normaliser
    normalisation_key: str
    calibrator: GasCalibrator
    method: Method


class ZeroPoint(NamedTuple):
    """A zero on the time axis. The zero itself waits in the spool."""

    time_ns: int
    stretch: StableStretch
    spool_position: int


class PendingCalibration(NamedTuple):
    """A calibration that waits for the zero after it."""

    time_ns: int
    stretch: StableStretch
    column_set: ColumnSet
    collected: CollectedPeriod
    standard_ppb: dict[str, float]


@dataclass(slots=True)
class _ChemistryPass:
    """The state of the first pass for one reagent ion."""

    name: str
    config: Config
    quantifier: Quantifier
    parts: QuantifierParts | None = None
    column_set: ColumnSet | None = None
    """The column set of `parts`."""
    stretch: StableStretch | None = None
    stretch_since_ns: int = 0


class FirstPass:
    """Normalises spectra as the live run does, but keeps the zeros and calibrations instead of applying them.

    `folder` is for temporary files.
    """

    def __init__(self, config: Config, folder: Path | None) -> None:
        self.config, self._configs = config, config.by_chemistry()
        self.notices = Notices()
        self.exclusions = Exclusions(config.finalize.exclude)
        self.stretches = StretchFinder(config.finalize.longest_gap_s)
        self.column_sets: list[ColumnSet] = []
        self.zeros: defaultdict[InstrumentSetting, list[ZeroPoint]] = defaultdict(list)
        self.calibrations: defaultdict[InstrumentSetting, list[PendingCalibration]] = defaultdict(list)
        self.left_out: Counter[str] = Counter()
        """The numbers of zeros and calibrations that are not used, by mode."""
        self._standards = _standards_by_chemistry(config)
        self._chemistries: dict[str, _ChemistryPass] = {}
        self._last: _ChemistryPass | None = None
        self.spool: Spool[Zero] = Spool(folder)

    def add(self, signals: Signals) -> tuple[NormalisedSpectrum, ColumnSet, StableStretch]:
        """Normalise the next spectrum, and return it with its column set and its stretch."""
        name, time_ns = signals.basis.chemistry, signals.time_ns
        chemistry = self._chemistries.get(name) or self._new_chemistry(name)
        if self._last and self._last is not chemistry:
            chemistry.quantifier.take_over_mode(self._last.quantifier)
        self._last = chemistry
        spectrum = chemistry.quantifier.normalise(signals, partial(self._keep_period, chemistry))
        if excluded := self.exclusions.holds(time_ns):
            spectrum = spectrum._replace(flags=spectrum.flags | Flag.EXCLUDED)
        column_set = self._column_set(chemistry, chemistry.quantifier.parts)
        good = not (excluded or int(spectrum.flags) & _NO_DATA)
        stretch = self.stretches.add(
            name, column_set.normalisation_key, spectrum.instrument, time_ns, good=good
        )
        if stretch is not chemistry.stretch:
            chemistry.stretch, chemistry.stretch_since_ns = stretch, time_ns
        return spectrum, column_set, stretch

    def finish(self) -> None:
        """End the zeros and calibrations that are under way at the end of the data."""
        for chemistry in self._chemistries.values():
            chemistry.quantifier.finish(partial(self._keep_period, chemistry))

    def _keep_period(
        self, chemistry: _ChemistryPass, collected: CollectedPeriod, parts: QuantifierParts
    ) -> tuple[Event, ...]:
        """Keep a zero or a calibration for the second pass. It gives no events.

        One that an exclusion or a change of the reactor touches is dropped, as the rest of it is suspect too.
        """
        if (stretch := chemistry.stretch) is None:
            return ()
        column_set = self._column_set(chemistry, parts)
        zero = column_set.calibrator.evaluate_zero_period(collected) if collected.mode == ZERO else None
        start_ns, end_ns = (zero or collected).start_ns, (zero or collected).end_ns
        excluded = self.exclusions.columns_during(start_ns, end_ns, column_set.columns, chemistry.name)
        if not (zero or collected.has_standard) or excluded.all() or start_ns < chemistry.stretch_since_ns:
            self.left_out[collected.mode] += 1
        elif zero:
            for values in (zero.signal, zero.error, zero.scatter, zero.counting):
                values[excluded[: values.size]] = np.nan
            # The level is that of the second half.
            time_ns = end_ns - (end_ns - start_ns) // 4
            self.zeros[stretch.setting].append(ZeroPoint(time_ns, stretch, self.spool.put(zero)))
        else:
            ppb = self._standard_ppb(column_set, start_ns, excluded)
            calibration = PendingCalibration((start_ns + end_ns) // 2, stretch, column_set, collected, ppb)
            self.calibrations[stretch.setting].append(calibration)
        return ()

    def _standard_ppb(self, column_set: ColumnSet, time_ns: int, excluded: Mask) -> dict[str, float]:
        """Return the compounds of the standard that was in use at that time, but for the excluded columns."""
        periods = self._standards[column_set.chemistry]
        usual = self._configs.get(column_set.chemistry, column_set.config).standard.ppb
        ppb = next((p.ppb for p in periods if p.span_ns[0] <= time_ns < p.span_ns[1]), usual)
        if not ppb:
            self.notices.add(["calibrations are not used: [standard.ppb] names no compound"])
        columns = {name: column_set.columns.index_of(name) for name in ppb}
        return {name: ppb[name] for name, k in columns.items() if k is not None and not excluded[k]}

    def _column_set(self, chemistry: _ChemistryPass, parts: QuantifierParts) -> ColumnSet:
        if chemistry.column_set is None or chemistry.parts is not parts:
            chemistry.parts, chemistry.column_set = parts, self._find_or_add_column_set(chemistry, parts)
        return chemistry.column_set

    def _find_or_add_column_set(self, chemistry: _ChemistryPass, parts: QuantifierParts) -> ColumnSet:
        name = chemistry.name
        settings = json.loads(parts.method.settings) | {
            "finalize": self.config.finalize.model_dump(mode="json"),
            "standard": self._configs.get(name, chemistry.config).standard.model_dump(mode="json"),
        }
        method = dataclasses.replace(parts.method, settings=json.dumps(settings, sort_keys=True))
        method = method_for_chemistry(method, name) if name else method
        for known in self.column_sets:
            if (known.normalisation_key, known.method) == (parts.normalisation_key, method):
                return known
        column_set = ColumnSet(
            number=len(self.column_sets),
            chemistry=name,
            config=chemistry.config,
            has_ppb=not name or any(section.name == name for section in self.config.chemistries),
            columns=parts.columns,
            normaliser=parts.normaliser,
            normalisation_key=parts.normalisation_key,
            calibrator=parts.calibrator,
            method=method,
        )
        self.column_sets.append(column_set)
        return column_set

    def _new_chemistry(self, name: str) -> _ChemistryPass:
        # Stored data may name a chemistry that the config has since lost.
        config = self._configs.get(name) or self._configs[OTHER]
        # The compounds of all standards are collected, because the cylinder may have been changed.
        all_ppb = dict(config.standard.ppb)
        for period in self._standards[name]:
            all_ppb = period.ppb | all_ppb
        config = config.model_copy(update={"standard": config.standard.model_copy(update={"ppb": all_ppb})})
        self._chemistries[name] = _ChemistryPass(name, config, Quantifier(config, False, self.notices))
        return self._chemistries[name]


def _standards_by_chemistry(config: Config) -> defaultdict[str, list[StandardPeriodConfig]]:
    names = {"": "", config.reagent_ion.upper(): ""} | {c.name.upper(): c.name for c in config.chemistries}
    standards = defaultdict(list)
    for period in config.finalize.standards:
        if (name := names.get((period.chemistry or "").upper())) is None:
            raise ConfigError(f"finalize.standards names {period.chemistry!r}, which [[chemistries]] lacks")
        standards[name].append(period)
    return standards
