"""Run the test on the air of one inlet, and group the ions that rise into plumes.

The constants are empirical. `tests/benchmarks/plume_day.py` shows what a change does.
"""

import collections
import math

import numpy as np

from ptrstream.detect.background import allow_for_other_gas, allow_for_pause, background_variance
from ptrstream.detect.cusum import end_rises, threshold_for, update_ions
from ptrstream.detect.ion_state import FIRST_SPECTRA, RISE, CusumSettings, IonStates, as_records, new_table
from ptrstream.detect.plume import Plume, PlumeBackground, WatchedSpectrum
from ptrstream.detect.reagent_reference import ReagentReference
from ptrstream.model import Floats, Ints, Mask

FELL, STEP, INTERRUPTED = "fell", "step", "interrupted"
"""The ways in which a plume can end."""

# The backgrounds remember this many spectra or seconds, whichever is longer.
_MEMORY_SPECTRA, _MEMORY_S = 40, 40.0
_MEMORIES_BETWEEN_SAVES = 1.5
# A plume is detected some spectra after its start, so the last few are kept.
_KEPT_SPECTRA = 16
# A plume's backgrounds are from before its start, by the time that its detection took plus this.
_MARGIN_SPECTRA = 4
_DISTURBED_SPECTRA_AFTER_PAUSE, _DISTURBED_SPECTRA_AFTER_PLUME = 5, 2

# A large plume changes the humidity and the chemistry, and other ions overshoot on their way back.
_LARGE_SIGMAS = 50.0
_AFTER_LARGE_SPECTRA, _AFTER_LARGE_THRESHOLD_FACTOR = 8, 2.0

# Any rising ion joins a plume that is younger than this, or that has climbed lately.
_JOINING_S, _JOINING_SPECTRA = 45.0, 5
_CLIMBING_S = 20.0
# An ion joins an older plume if its mean before the last few bins was this many errors, plus this many
# times its noise, above the background.
_RAISED_ERRORS, _RAISED_SIGMAS, _LAST_BINS = 3.0, 0.5, 3
# The main ion has climbed, or has left its plateau, if its height has changed by a share plus some sigmas.
_CLIMB_FACTOR, _CLIMB_SIGMAS = 1.1, 1.0
_PLATEAU_SHARE, _PLATEAU_SIGMAS = 0.3, 4.0

# The ions with at least this share of the largest height decide when a plume starts and ends.
_MAJOR_SHARE = 0.2
# A rise ends after 1 s near the background, but within these numbers of spectra.
_END_S, _FEWEST_END_SPECTRA, _MOST_END_SPECTRA = 1.0, 3.0, 20.0
_FEWEST_STEP_SPECTRA = 10.0
# Even a plume that keeps changing ends after this many times ``plumes.step_s``.
_LONGEST_STEPS = 4
_MOST_PENDING_SPECTRA = 64
_MOST_OPEN_PLUMES = 8

EndedPlumes = list[tuple[Plume, str]]
"""Plumes, each with the way in which it ended."""


class InletDetector:
    """The backgrounds and the open plumes of one inlet with one reagent ion.

    Args:
        size: The number of watched ions.
        triggers: Only the first so many of them can start a plume.
        duration_s: The usual duration of a spectrum.
    """

    def __init__(self, size: int, triggers: int, duration_s: float) -> None:
        self._table = new_table(size)
        self.reference = ReagentReference()
        self.duration_s = duration_s
        self.last_ns: int | None = None
        self.plumes: list[Plume] = []
        self._triggers = triggers
        self._smoothing = min(1.0 / _MEMORY_SPECTRA, duration_s / _MEMORY_S)
        self._threshold = threshold_for(triggers, duration_s)
        self._end_spectra = min(max(_FEWEST_END_SPECTRA, _END_S / duration_s), _MOST_END_SPECTRA)
        self._spectra_between_saves = round(_MEMORIES_BETWEEN_SAVES / self._smoothing)
        self._tracer_background = math.nan
        self._last_spectra: collections.deque[WatchedSpectrum] = collections.deque(maxlen=_KEPT_SPECTRA)
        self._new_rise_spectra = np.zeros(size)
        self._count = self._disturbed_until = self._after_large_until = 0
        self._last_plume_end_ns = 0

    @property
    def states(self) -> IonStates:
        return as_records(self._table)

    def resume(self, pause_s: float, other_gas: Floats | None) -> None:
        """Carry on after a pause. `other_gas` is each ion's signal in a gas that was sampled meanwhile."""
        allow_for_pause(self.states, pause_s, self.duration_s, self._smoothing)
        if other_gas is not None:
            allow_for_other_gas(self.states, other_gas)
        self._last_spectra.clear()
        self._disturbed_until = self._count + _DISTURBED_SPECTRA_AFTER_PAUSE

    def update(
        self, spectrum: WatchedSpectrum, signal: Floats, error: Floats, step_s: float
    ) -> tuple[EndedPlumes, Plume | None]:
        """Test one spectrum. Return the plumes that have ended, and the one that has begun, if any.

        Args:
            spectrum: Its three arrays are filled in here.
            signal: The normalised count rates, shape (ions,).
            error: Their counting errors.
            step_s: A level that holds for this long becomes the new background.
        """
        self._count += 1
        settings = self._next_settings(spectrum.time_ns, step_s)
        outputs = spectrum.signal, spectrum.variance, spectrum.background, self._new_rise_spectra
        rises = update_ions(self.states, signal, error, settings, *outputs)
        self.last_ns = spectrum.time_ns
        self._last_spectra.append(spectrum)
        if not (self.plumes or rises):
            if math.isfinite(spectrum.tracer):
                old = self._tracer_background if math.isfinite(self._tracer_background) else spectrum.tracer
                self._tracer_background = old + self._smoothing * (spectrum.tracer - old)
            return [], None
        risen = np.flatnonzero(self._new_rise_spectra)
        ended = []
        for plume in list(self.plumes):
            if how := self._follow(plume, spectrum, risen, settings.step_spectra * self.duration_s):
                ended.append((self._close(plume, how), how))
        return ended, self._assign(risen, spectrum.time_ns) if rises else None

    def interrupt(self) -> EndedPlumes:
        """End all open plumes, and return them."""
        ended = [(self._close(plume, INTERRUPTED), INTERRUPTED) for plume in list(self.plumes)]
        self._last_plume_end_ns = 0
        return ended

    def _next_settings(self, time_ns: int, step_s: float) -> CusumSettings:
        if self.plumes or self.reference.source_is_weak:
            self._disturbed_until = self._count + _DISTURBED_SPECTRA_AFTER_PLUME
        large = [plume for plume in self.plumes if plume.height_sigmas.max() > _LARGE_SIGMAS]
        if large:
            self._after_large_until = self._count + _AFTER_LARGE_SPECTRA
        after_large = self._count < self._after_large_until and not large
        return CusumSettings(
            smoothing=self._smoothing,
            threshold=self._threshold * (_AFTER_LARGE_THRESHOLD_FACTOR if after_large else 1.0),
            reagent_error=float(self.reference.error),
            source_surge=float(self.reference.surge),
            disturbed=self._count < self._disturbed_until,
            frozen=bool(large) and any(time_ns - plume.start_ns < _JOINING_S * 1e9 for plume in large),
            step_spectra=max(step_s / self.duration_s, _FEWEST_STEP_SPECTRA),
            end_spectra=self._end_spectra,
            save_background=not self._count % self._spectra_between_saves,
        )

    def _follow(self, plume: Plume, spectrum: WatchedSpectrum, risen: Ints, step_s: float) -> str | None:
        """Add a spectrum to an open plume. Return how the plume has ended, or None if it goes on."""
        states, now_ns = self.states, spectrum.time_ns
        highest = int(plume.height_sigmas.argmax())
        if not plume.rising[highest] and highest in risen:
            # The next plume has come while slower ions were still falling.
            return FELL
        still_rising = (states["phase"] == RISE) & (self._new_rise_spectra == 0.0)
        plume.rising &= still_rising
        plume.in_other_plume = still_rising & ~plume.rising
        self._update_heights(plume)
        major = plume.rising & (plume.height_sigmas >= _MAJOR_SHARE * plume.height_sigmas.max())
        major[self._triggers :] = False
        plume.pending.append(spectrum)
        if not major.any():
            return FELL
        clearly_raised = major & (states["down_run"] == 0.0) & np.isfinite(spectrum.signal)
        if clearly_raised.any() or len(plume.pending) > _MOST_PENDING_SPECTRA:
            plume.accept_pending()

        main = states[int(np.where(major, plume.height_sigmas, -1.0).argmax())]
        height = float((main["recent_signal"] - main["background"]) / main["noise"])
        if height > _CLIMB_FACTOR * plume.top_sigmas + _CLIMB_SIGMAS:
            plume.top_sigmas, plume.climbed_ns = height, now_ns
        # Noise grows with the root of the signal, which the share also covers.
        if abs(height - plume.plateau_sigmas) > _PLATEAU_SHARE * plume.plateau_sigmas + _PLATEAU_SIGMAS:
            plume.plateau_sigmas, plume.steady_since_ns = height, now_ns
        steady_ns = max(now_ns - plume.steady_since_ns, (now_ns - plume.start_ns) / _LONGEST_STEPS)
        return STEP if steady_ns > step_s * 1e9 else None

    def _update_heights(self, plume: Plume) -> None:
        states = self.states
        np.divide(states["rise_peak"], states["noise"], out=plume.height_sigmas, where=plume.rising)

    def _close(self, plume: Plume, how: str) -> Plume:
        if how != FELL:
            plume.accept_pending()
        end_rises(self.states, np.flatnonzero(plume.rising & (self._new_rise_spectra == 0.0)), how == STEP)
        self.plumes.remove(plume)
        self._last_plume_end_ns = plume.end_ns
        return plume

    def _assign(self, risen: Ints, now_ns: int) -> Plume | None:
        """Give each newly risen ion to the plume that it belongs to. Return the plume that the rest start."""
        for plume in reversed(self.plumes):
            joining = self._belong_to(plume, risen, now_ns) | (len(self.plumes) >= _MOST_OPEN_PLUMES)
            self._join(plume, risen[joining])
            risen = risen[~joining]
        states, spectra = self.states, list(self._last_spectra)
        runs = np.minimum(self._new_rise_spectra[risen], len(spectra)).astype(np.int64)
        starts_ns = np.array([spectra[-run].time_ns for run in runs.tolist()], np.int64)
        # A rise that began within a plume that has just ended is a late part of that one.
        can_start = (starts_ns >= self._last_plume_end_ns) & (risen < self._triggers)
        if not can_start.any():
            end_rises(states, risen, False)
            return None
        heights = states["rise_peak"][risen] / states["noise"][risen]
        major = can_start & (heights >= _MAJOR_SHARE * heights[can_start].max())
        spectra = spectra[-int(runs[major].max(initial=1)) :]
        plume = Plume(spectra[0].time_ns, now_ns, self._background_before(risen, len(spectra)))
        plume.pending += spectra
        plume.accept_pending()
        self._join(plume, risen)
        self.plumes.append(plume)
        return plume

    def _background_before(self, risen: Ints, run: int) -> PlumeBackground:
        """Return the backgrounds for a plume that began `run` spectra ago.

        They are from a little before that, because the plume's first traces have already lifted them.
        """
        states, spectra = self.states, self._last_spectra
        now = states["background"] + states["tail"]
        earlier = spectra[max(len(spectra) - 2 * run - _MARGIN_SPECTRA, 0)].background
        level = np.where(np.isfinite(earlier) & (states["tail"] == 0.0), earlier, now)
        level[(states["spectra"] < FIRST_SPECTRA) | (states["phase"] == RISE)] = np.nan
        now_is_better = (states["background_correction"] > 0.0) | (states["tail"] > 0.0) | np.isnan(earlier)
        level[risen] = np.where(now_is_better, now, earlier)[risen]
        variance = background_variance(states, self._smoothing)
        drift_per_s = np.abs(states["slow_trend"]) / self.duration_s
        return PlumeBackground(level, variance, drift_per_s, self._tracer_background)

    def _belong_to(self, plume: Plume, risen: Ints, now_ns: int) -> Mask:
        young = now_ns - plume.start_ns <= max(_JOINING_S, _JOINING_SPECTRA * self.duration_s) * 1e9
        if young or now_ns - plume.climbed_ns <= _CLIMBING_S * 1e9:
            return np.ones(risen.size, np.bool_)
        # An ion may have been raised all along, but too little to pass its own test.
        _, mean, error = plume.means(skip_last_bins=_LAST_BINS)
        raised = mean[risen] > _RAISED_ERRORS * error[risen] + _RAISED_SIGMAS * self.states["noise"][risen]
        belong: Mask = raised | plume.members[risen]
        return belong

    def _join(self, plume: Plume, ions: Ints) -> None:
        states, level = self.states, plume.background.level
        plume.members[ions] = plume.rising[ions] = True
        unknown = ions[np.isnan(level[ions])]
        level[unknown] = states["background"][unknown] + states["tail"][unknown]
        self._update_heights(plume)
