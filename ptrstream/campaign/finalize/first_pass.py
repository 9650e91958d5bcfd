"""The first pass: the live stage tells modes and normalises, and its zeros and calibrations are put by."""

import dataclasses
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.campaign.finalize.exclusions import Exclusions
from ptrstream.campaign.finalize.spool import Spool
from ptrstream.campaign.finalize.stretches import Setting, Stretch, Stretches
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import OTHER
from ptrstream.config.sections.finalize import StandardPeriodConfig
from ptrstream.config.sections.modes import ZERO
from ptrstream.model import ConfigError, Event, Flag, Method, Signals
from ptrstream.quantify.calibration.calibrator import Calibrator
from ptrstream.quantify.calibration.collector import Gathered
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.normalise import Normaliser
from ptrstream.quantify.quantifier import Observed, Quantifier
from ptrstream.quantify.stage import renamed
from ptrstream.quantify.zeros.zero import Zero

_NO_DATA = (Flag.NO_REAGENT | Flag.NO_AXIS).value


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """One set of columns. Data have several where the peak list or the reagent ion changes."""

    number: int
    chemistry: str
    config: Config
    """That of the reagent ion. Its standard names the compounds of every period."""
    has_ppb: bool
    columns: Columns
    normaliser: Normaliser
    normalisation: str
    calibrator: Calibrator
    method: Method


class ZeroKnot(NamedTuple):
    time_ns: int
    stretch: Stretch
    place: int
    """In the spool."""


class Unmeasured(NamedTuple):
    """A calibration that waits for the zero after it."""

    time_ns: int
    stretch: Stretch
    layout: Layout
    gathered: Gathered
    standard_ppb: dict[str, float]


class _Stage(Quantifier):
    def __init__(self, config: Config, chemistry: str, owner: "FirstPass") -> None:
        super().__init__(config, False)
        self._notices, self._chemistry, self._owner = owner.notices, chemistry, owner
        self._laid_out: tuple[Method, Layout] | None = None
        self.stretch: Stretch | None = None
        self.stretch_since_ns = 0

    @property
    def layout(self) -> Layout:
        if self._laid_out is None or self._laid_out[0] is not self._method:
            self._laid_out = self._method, self._lay_out()
        return self._laid_out[1]

    def follow(self, other: "_Stage") -> None:
        """The inlet's valves move, and need their settling time, whichever reagent ion is on."""
        self._modes.inherit(other._modes)

    def _lay_out(self) -> Layout:
        assert self._normaliser and self._calibrator
        owner, name, known = self._owner, self._chemistry, self._owner.layouts
        settings = json.loads(self._method.settings) | {
            "finalize": owner.config.finalize.model_dump(mode="json"),
            "standard": owner.configs.get(name, self._config).standard.model_dump(mode="json"),
        }
        method = dataclasses.replace(self._method, settings=json.dumps(settings, sort_keys=True))
        method = renamed(method, name) if name else method
        for layout in known:
            if (layout.normalisation, layout.method) == (self._normalisation, method):
                return layout
        has_ppb = not name or any(chemistry.name == name for chemistry in owner.config.chemistries)
        parts = (self._columns, self._normaliser, self._normalisation, self._calibrator, method)
        known.append(Layout(len(known), name, self._config, has_ppb, *parts))
        return known[-1]

    def _take(self, gathered: Gathered | None) -> tuple[Event, ...]:
        if gathered and self.stretch:
            self._owner.put_by(gathered, self.layout, self.stretch, self.stretch_since_ns)
        return ()


class FirstPass:
    def __init__(self, config: Config, folder: Path | None) -> None:
        """`folder` is for temporary files."""
        self.config, self.configs = config, config.by_chemistry()
        self.notices = Notices()
        self.exclusions = Exclusions(config.finalize.exclude)
        self.stretches = Stretches(config.finalize.longest_gap_s)
        self.layouts: list[Layout] = []
        self.zeros: defaultdict[Setting, list[ZeroKnot]] = defaultdict(list)
        self.calibrations: defaultdict[Setting, list[Unmeasured]] = defaultdict(list)
        self.left_out: Counter[str] = Counter()
        """Zeros and calibrations that are not used, by mode."""
        self._standards = _standards_by_chemistry(config)
        self._stages: dict[str, _Stage] = {}
        self._last: _Stage | None = None
        self.spool: Spool[Zero] = Spool(folder)

    def observe(self, signals: Signals) -> tuple[Observed, Layout, Stretch]:
        name, time_ns = signals.basis.chemistry, signals.time_ns
        stage = self._stages.get(name) or self._new_stage(name)
        if self._last and self._last is not stage:
            stage.follow(self._last)
        self._last = stage
        observed = stage.observe(signals)
        if excluded := self.exclusions.holds(time_ns):
            observed = observed._replace(flags=observed.flags | Flag.EXCLUDED)
        layout, good = stage.layout, not (excluded or int(observed.flags) & _NO_DATA)
        stretch = self.stretches.place(name, layout.normalisation, observed.instrument, time_ns, good=good)
        if stretch is not stage.stretch:
            stage.stretch, stage.stretch_since_ns = stretch, time_ns
        return observed, layout, stretch

    def finish(self) -> None:
        for stage in self._stages.values():
            stage.finish()

    def put_by(self, gathered: Gathered, layout: Layout, stretch: Stretch, since_ns: int) -> None:
        """One that an exclusion or a change of reactor touches is dropped: the rest of it is suspect too."""
        zero = layout.calibrator.zero_of(gathered) if gathered.mode == ZERO else None
        start_ns, end_ns = (zero or gathered).start_ns, (zero or gathered).end_ns
        excluded = self.exclusions.touching(start_ns, end_ns, layout.columns, layout.chemistry)
        if not (zero or gathered.has_standard) or excluded.all() or start_ns < since_ns:
            self.left_out[gathered.mode] += 1
        elif zero:
            for values in (zero.signal, zero.error, zero.scatter, zero.counting):
                values[excluded[: values.size]] = np.nan
            # The level is that of the second half.
            time_ns = end_ns - (end_ns - start_ns) // 4
            self.zeros[stretch.setting].append(ZeroKnot(time_ns, stretch, self.spool.put(zero)))
        else:
            periods = self._standards[layout.chemistry]
            usual = self.configs.get(layout.chemistry, layout.config).standard.ppb
            ppb = next((p.ppb for p in periods if p.span_ns[0] <= start_ns < p.span_ns[1]), usual)
            places = {name: layout.columns.place(name) for name in ppb}
            kept = {name: ppb[name] for name, k in places.items() if k is not None and not excluded[k]}
            if not ppb:
                self.notices.add(["calibrations are not used: [standard.ppb] names no compound"])
            calibration = Unmeasured((start_ns + end_ns) // 2, stretch, layout, gathered, kept)
            self.calibrations[stretch.setting].append(calibration)

    def _new_stage(self, name: str) -> _Stage:
        # Stored data may name a chemistry that the config has since lost.
        config = self.configs.get(name) or self.configs[OTHER]
        every = dict(config.standard.ppb)
        for period in self._standards[name]:
            every = period.ppb | every
        config = config.model_copy(update={"standard": config.standard.model_copy(update={"ppb": every})})
        stage = self._stages[name] = _Stage(config, name, self)
        return stage


def _standards_by_chemistry(config: Config) -> defaultdict[str, list[StandardPeriodConfig]]:
    names = {"": "", config.reagent_ion.upper(): ""} | {c.name.upper(): c.name for c in config.chemistries}
    standards = defaultdict(list)
    for period in config.finalize.standards:
        if (name := names.get((period.chemistry or "").upper())) is None:
            raise ConfigError(f"finalize.standards names {period.chemistry!r}, which [[chemistries]] lacks")
        standards[name].append(period)
    return standards
