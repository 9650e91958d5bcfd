"""The stages in a row: extract, quantify, detect.

Every command and the daemon get their numbers from this one class. Results depend on the spectra so far and
on nothing else, so a live run and a run on recorded files agree.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ptrstream._support import snapshot
from ptrstream._support.program_digest import program_digest
from ptrstream.config import Config
from ptrstream.config.recorded import recorded_settings
from ptrstream.extract.stage import ExtractStage, read_peak_lists
from ptrstream.extract.view import View
from ptrstream.model import Event, Peak, Result, Signals, Spectrum
from ptrstream.quantify.stage import QuantifyStage

if TYPE_CHECKING:
    from ptrstream.detect.stage import DetectStage


class Engine:
    """Turns spectra into results, one at a time and in order. Not for use by several threads at once.

    Args:
        config: The settings. Without them, everything is taken from the spectra.
        peaks: Replaces the config's peak list.
        like_vendor: Use the vendor's plain recipe, for comparison.
        detect: Also find plumes and unlisted ions, and record the peak shape. These appear only as events.
    """

    def __init__(
        self,
        config: Config | None = None,
        *,
        peaks: Sequence[Peak] | None = None,
        like_vendor: bool = False,
        detect: bool = True,
    ) -> None:
        # Taken now, because an upgrade may replace the files while this code is still running.
        self._program_digest = program_digest()
        self._config = config = config or Config()
        self.extraction = ExtractStage(config, read_peak_lists(config, peaks), like_vendor, detect)
        """Internal. A batch run calls it ahead of `process_signals`, or lets other processes do its work."""
        self._quantification = QuantifyStage(self.extraction.configs, like_vendor)
        self._detection: DetectStage | None = None
        if detect:
            # Imported here, so that a run without events starts sooner.
            from ptrstream.detect.stage import DetectStage

            self._detection = DetectStage(config)

    def process(self, spectrum: Spectrum) -> Result | None:
        """Return the result of the next spectrum.

        It is None only for an Orbitrap scan that waits in an average or is of the unwanted polarity.
        """
        signals = self.extraction.process(spectrum)
        return None if signals is None else self.process_signals(signals)

    def process_signals(self, signals: Signals) -> Result:
        """Internal. Return the result of count rates that are already integrated, as in a table."""
        result, gross = self._quantification.process(signals)
        return self._detection.process(result, gross) if self._detection else result

    def finish(self) -> tuple[Result | Event, ...]:
        """Return what was still under way at the end of the data.

        First come the results of unfinished averages, which TOF spectra never have. Then come the events of
        an unfinished zero, calibration or plume.
        """
        results = [self.process_signals(signals) for signals in self.extraction.flush()]
        events = self._quantification.finish()
        if self._detection:
            events += tuple(self._detection.finish(self.extraction.finish()))
        return (*results, *events)


# The functions below serve the daemon. They are not methods, so that they stay out of the public API.


def spectrum_view(engine: Engine) -> View | None:
    """Return the last spectrum with its windows, baseline and fitted peaks. Call on the engine's thread."""
    return engine.extraction.view()


def capture_state(engine: Engine) -> Callable[[], bytes]:
    """Copy all that the engine has learnt, so that `load_state` carries on with the same numbers.

    Returns a function that turns the copy into bytes. Another thread may call it while the engine goes on.
    """
    stages = (engine.extraction, engine._quantification, engine._detection)
    fingerprint, pack = _fingerprint(engine), snapshot.capture(stages, engine.extraction.configs)
    return lambda: fingerprint + pack()


def load_state(engine: Engine, data: bytes) -> bool:
    """Give a new engine a saved state.

    Returns False, and leaves the engine as it was, if the bytes are damaged or come from other code or
    other settings.
    """
    fingerprint = _fingerprint(engine)
    if not data.startswith(fingerprint):
        return False
    try:
        stages = snapshot.load(data[len(fingerprint) :], engine.extraction.configs)
    except ValueError:
        return False
    engine.extraction, engine._quantification, engine._detection = stages
    return True


def carry_over(old: Engine, new: Engine) -> None:
    """Let an engine with new settings keep what still holds. `old` cannot be used afterwards."""
    new.extraction.inherit(old.extraction)
    new._quantification.inherit(old._quantification)
    if new._detection and old._detection:
        new._detection.inherit(old._detection)


def restore_records(engine: Engine, events: Iterable[Event]) -> None:
    """Give a new engine the zeros and calibrations among stored `events`, oldest first."""
    engine._quantification.restore(events)


def _fingerprint(engine: Engine) -> bytes:
    """Return a digest of everything, apart from the spectra, that the engine's state was computed from."""
    config, extraction, detection = engine._config, engine.extraction, engine._detection
    lists = [extraction.lists[name] for name in ("", *(chemistry.name for chemistry in config.chemistries))]
    tracers = detection.tracers if detection else None
    inputs = (engine._program_digest, recorded_settings(config), lists, tracers, extraction.like_vendor)
    return hashlib.sha256(repr(inputs).encode()).digest()
