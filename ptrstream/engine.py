"""The stages in a row. Results depend on the spectra so far and on nothing else."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import ptrstream._support.snapshot as snapshot
from ptrstream.config import Config
from ptrstream.config.recorded import all_settings
from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.extract.stage import Extraction
from ptrstream.extract.unlisted.task import Later
from ptrstream.extract.view import View
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import Event, Peak, Result, Setup, Signals, Spectrum
from ptrstream.quantify.chemistry_switch import ChemistrySwitch, stated_ion
from ptrstream.quantify.stage import QuantifyStage


class Extractions:
    """One extract stage for each reagent ion: their spectra have little in common."""

    def __init__(self, config: Config, peaks: Sequence[Peak] | None, like_vendor: bool) -> None:
        self.configs = config.by_chemistry()
        self.like_vendor = like_vendor
        if peaks is None and config.peaks.list:
            peaks = read_peak_list(config.peaks.list)
        self.lists: dict[str, tuple[Peak, ...] | None] = dict.fromkeys(
            self.configs, None if peaks is None else tuple(peaks)
        )
        self.lists |= {c.name: read_peak_list(c.peaks.list) for c in config.chemistries if c.peaks.list}
        self.switch = ChemistrySwitch(config)
        self.stages: dict[str, Extraction] = {}
        self._setup: Setup | None = None
        self._stated: str | None = None
        self.last = ""
        self.watching = False
        """Whether to record the peak shape and look for unlisted ions, which only events show."""

    def stage(self, name: str) -> Extraction:
        if name not in self.stages:
            beside = {side: (self.configs[side], self.lists[side]) for side in POLARITIES}
            self.stages[name] = Extraction(
                self.configs[name], self.lists[name], self.like_vendor, name, beside
            )
        return self.stages[name]

    def process(self, spectrum: Spectrum, later: Later | None = None) -> Signals | None:
        """None only for a sparse spectrum that waits in an average or is of the unwanted polarity."""
        if self.like_vendor:
            return self.stage("").process(spectrum)
        if spectrum.setup is not self._setup:
            self._setup, self._stated = spectrum.setup, stated_ion(spectrum.setup)
        name, flags, events = self.switch.tell(spectrum.time_ns, spectrum.channels, self._stated)
        self.last = name
        stage = self.stage(name)
        stage.watching = self.watching
        if flags:
            spectrum = dataclasses.replace(spectrum, flags=spectrum.flags | flags)
        return stage.process(spectrum, events, later)

    def flush(self) -> tuple[Signals, ...]:
        """At the end of the data, before `finish`: the averages that were still under way."""
        waiting = [signals for stage in self.stages.values() for signals in stage.flush()]
        return tuple(sorted(waiting, key=lambda signals: signals.time_ns))

    def finish(self) -> tuple[Event, ...]:
        """At the end of the data: the unlisted ions that have yet to be told."""
        return tuple(
            dataclasses.replace(event, data={**event.data, "chemistry": name}) if name else event
            for name, stage in self.stages.items()
            if stage.onlooker
            for event in stage.onlooker.finish()
        )


def build_stages(
    config: Config, peaks: Sequence[Peak] | None, like_vendor: bool
) -> tuple[Extractions, QuantifyStage]:
    extraction = Extractions(config, peaks, like_vendor)
    return extraction, QuantifyStage(extraction.configs, like_vendor)


class Engine:
    """Turns spectra into results, one at a time and in order. Not for use by several threads at once.

    `peaks` replaces the config's peak list. `like_vendor` switches to the vendor's plain recipe.
    """

    def __init__(
        self, config: Config | None = None, *, peaks: Sequence[Peak] | None = None, like_vendor: bool = False
    ) -> None:
        # Imported here, so that `process` without events does not wait for it.
        # A saved state can name only classes that are imported.
        from ptrstream.detect.stage import DetectStage

        self._config = config or Config()
        self._like_vendor = like_vendor
        self._extraction, self._quantification = build_stages(self._config, peaks, like_vendor)
        self._extraction.watching = True
        self._detection = DetectStage(self._config)

    def process(self, spectrum: Spectrum) -> Result | None:
        """None only for an Orbitrap's scan that waits in an average or is of the unwanted polarity."""
        signals = self._extraction.process(spectrum)
        return None if signals is None else self._result(signals)

    def finish(self) -> tuple[Result | Event, ...]:
        """At the end of the data: the results of averages still under way, which TOF spectra never have;
        then the events of a zero, calibration or plume that was."""
        results = [self._result(signals) for signals in self._extraction.flush()]
        return (*results, *self._quantification.finish(), *self._detection.finish(self._extraction.finish()))

    def _result(self, signals: Signals) -> Result:
        return self._detection.process(*self._quantification.process(signals))


def spectrum_view(engine: Engine) -> View | None:
    """The last spectrum with its windows, baseline and fitted peaks. Call it on the engine's thread."""
    stage = engine._extraction.stages.get(engine._extraction.last)
    return stage.view() if stage else None


def capture_state(engine: Engine) -> Callable[[], bytes]:
    """All that the engine has learnt, such that `load_state` carries on with the very same numbers.

    This only copies it. The engine may go on while another thread makes the call that gives the bytes.
    """
    extraction = engine._extraction
    stages = (
        extraction.switch,
        extraction.stages,
        extraction.last,
        engine._quantification,
        engine._detection,
    )
    fingerprint, pack = _fingerprint(engine), snapshot.capture(stages, extraction.configs)
    return lambda: fingerprint + pack()


def load_state(engine: Engine, data: bytes) -> bool:
    """False, with the engine as it was, for another program, other settings or damaged bytes."""
    fingerprint = _fingerprint(engine)
    if not data.startswith(fingerprint):
        return False
    try:
        stages = snapshot.load(data[len(fingerprint) :], engine._extraction.configs)
    except ValueError:
        return False
    extraction = engine._extraction
    extraction.switch, extraction.stages, extraction.last, engine._quantification, engine._detection = stages
    return True


def carry_over(old: Engine, new: Engine) -> None:
    """Let an engine with new settings keep what still holds. `old` is of no use afterwards."""
    new._extraction.switch.inherit(old._extraction.switch)
    for name, stage in old._extraction.stages.items():
        if name in new._extraction.configs:
            new._extraction.stage(name).inherit(stage)
    new._quantification.inherit(old._quantification)
    new._detection.inherit(old._detection)


def restore_records(engine: Engine, events: Iterable[Event]) -> None:
    """Give a new engine the zeros and calibrations among stored `events`, oldest first."""
    engine._quantification.restore(events)


def _fingerprint(engine: Engine) -> bytes:
    lists = [engine._extraction.lists[name] for name in ("", *(c.name for c in engine._config.chemistries))]
    settings = (all_settings(engine._config), lists, engine._detection.tracers, engine._like_vendor)
    return hashlib.sha256(_program_digest() + repr(settings).encode()).digest()


@functools.cache
def _program_digest() -> bytes:
    """The state is laid out as the code is, so it holds only for the very code that saved it."""
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for pattern in (
        "model.py",
        "_support/*.py",
        "extract/**/*.py",
        "quantify/**/*.py",
        "detect/*.py",
    ):
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.digest()
