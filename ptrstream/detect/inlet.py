"""Run the test on the air of one inlet, and group the ions that rise into plumes.

The constants are empirical. `tests/benchmarks/plume_day.py` shows what a change does.
"""

import collections
import math

import numpy as np

from ptrstream.detect.background import allow_for_other_gas, allow_for_pause, catch_up
from ptrstream.detect.cusum import end_rises, threshold_for, update_ions
from ptrstream.detect.flagged_values import InterferenceHold
from ptrstream.detect.gentle_rise import GentleRise, RiseStart, rise_start
from ptrstream.detect.ion_state import (
    DIP,
    FIRST_SPECTRA,
    RISE,
    CusumSettings,
    IonStates,
    as_records,
    new_table,
)
from ptrstream.detect.plume import Plume, WatchedSpectrum
from ptrstream.detect.plume_background import background_before
from ptrstream.detect.reagent_reference import ReagentReference
from ptrstream.detect.source_rise import SourceWatch
from ptrstream.model import Floats, Ints, Mask

BEGUN, FELL, STEP, INTERRUPTED = "begun", "fell", "step", "interrupted"
"""What can be reported of a plume: its start, and the three ways in which it can end."""

# The backgrounds remember this many spectra or seconds, whichever is longer.
_MEMORY_SPECTRA, _MEMORY_S = 40, 40.0
# But to follow a daily cycle, they remember no more than the longer of these.
_SHORT_MEMORY_SPECTRA, _LONG_MEMORY_S = 5, 200.0
_MEMORIES_BETWEEN_SAVES = 1.5
# A plume is detected some spectra after its start, so the last few are kept.
_KEPT_SPECTRA = 16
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
# A rise that may be that of the ion source is announced after the longer of these.
_WAIT_S, _WAIT_SPECTRA = 15.0, 5
# A gentle rise that has come and gone within this time is no daily cycle.
_LONGEST_GENTLE_S = 3600.0

# If the ion source has grown by more than this share, the noise is measured anew too.
_NEW_SOURCE_RISE = 0.5
# Where the signals are divided by a reagent signal, that is needed only after a growth by this factor.
_NEW_REAGENT_FACTOR = 20.0

PlumeChanges = list[tuple[Plume, str]]
"""Plumes, each with `BEGUN` or the way in which it ended, in the order in which to report them."""


class InletDetector:
    """The backgrounds and the open plumes of one inlet with one reagent ion.

    Args:
        columns: The column of each watched ion.
        triggers: Only the first so many of them can start a plume.
        duration_s: The usual duration of a spectrum.
    """

    def __init__(self, columns: Ints, triggers: int, duration_s: float) -> None:
        size, self._columns = columns.size, columns
        self._table = new_table(size)
        self.reference = ReagentReference()
        self.duration_s = duration_s
        self.last_ns: int | None = None
        self.plumes: list[Plume] = []
        """The open plumes, with those that are not yet announced."""
        self._triggers = triggers
        self._smoothing = max(
            min(1.0 / _MEMORY_SPECTRA, duration_s / _MEMORY_S),
            min(1.0 / _SHORT_MEMORY_SPECTRA, duration_s / _LONG_MEMORY_S),
        )
        self.source = SourceWatch(self._smoothing, duration_s)
        self._weakest_reagent = math.inf
        """The lowest reagent signal that the noise estimates have seen."""
        self._interference = InterferenceHold(size)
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
        self, spectrum: WatchedSpectrum, signal: Floats, error: Floats, one_ion: float, step_s: float
    ) -> PlumeChanges:
        """Test one spectrum, which `source` has already seen. Return the plumes that have begun or ended.

        Args:
            spectrum: Its signals, variances and backgrounds are filled in here.
            signal: The normalised count rates, shape (ions,).
            error: Their stated errors.
            one_ion: The signal of one ion, or 0 where ions are not counted.
            step_s: A level that holds for this long becomes the new background.
        """
        self._count += 1
        self._allow_for_stronger_reagent()
        states, now_ns = self.states, spectrum.time_ns
        settings = self._next_settings(now_ns, one_ion, step_s)
        tested = self._interference.prepare(
            states, signal, spectrum.ion_flags if spectrum.is_far_off else None
        )
        outputs = spectrum.signal, spectrum.variance, spectrum.background, self._new_rise_spectra
        rises = update_ions(states, tested, error, settings, *outputs)
        if tested is not signal:
            np.copyto(spectrum.signal, signal, where=np.isfinite(spectrum.signal))
        self.last_ns = now_ns
        self._last_spectra.append(spectrum)
        if not (self.plumes or rises):
            if math.isfinite(spectrum.tracer):
                old = self._tracer_background if math.isfinite(self._tracer_background) else spectrum.tracer
                self._tracer_background = old + self._smoothing * (spectrum.tracer - old)
            return []
        if all(plume.gentle for plume in self.plumes) and self._allow_for_source():
            return []
        changes: PlumeChanges = []
        for plume in list(self.plumes):
            # A plume that is announced takes in the gentle rises that began after it.
            if plume in self.plumes:
                changes += self._advance(plume, spectrum, settings.step_spectra * self.duration_s)
        risen = np.flatnonzero(self._new_rise_spectra)
        return changes + self._assign(risen, now_ns) if risen.size else changes

    def interrupt(self) -> PlumeChanges:
        """End all open plumes, and return those that are no drift."""
        changes: PlumeChanges = []
        while self.plumes:
            plume = self.plumes[0]
            if plume.gentle and not plume.gentle.is_sudden:
                self._take_for_drift(plume)
                continue
            changes += self._announce(plume) if plume.gentle else []
            changes.append((self._close(plume, INTERRUPTED), INTERRUPTED))
        self._last_plume_end_ns = 0
        return changes

    def _next_settings(self, time_ns: int, one_ion: float, step_s: float) -> CusumSettings:
        if self.plumes or self.reference.source_is_weak:
            self._disturbed_until = self._count + _DISTURBED_SPECTRA_AFTER_PLUME
        large = [
            plume for plume in self.plumes if not plume.gentle and plume.height_sigmas.max() > _LARGE_SIGMAS
        ]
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
            one_ion=one_ion,
        )

    def _allow_for_stronger_reagent(self) -> None:
        """Start anew when the source has come on, because the noise of a few counts would hide plumes."""
        self._weakest_reagent = min(self._weakest_reagent, self.reference.total)
        if self.reference.total > _NEW_REAGENT_FACTOR * self._weakest_reagent and not self.plumes:
            self._table[:], self._weakest_reagent = 0.0, self.reference.total
            self._last_spectra.clear()

    def _allow_for_source(self) -> bool:
        """If the ion source explains all present rises, move the backgrounds up with it and return True."""
        states = self.states
        rising = np.flatnonzero(states["phase"] == RISE)
        if not rising.size or (rise := self.source.explain(self._columns[rising])) is None:
            return False
        self.plumes.clear()
        self._last_spectra.clear()
        if rise > _NEW_SOURCE_RISE:
            self._table[:] = 0.0
        else:
            # The weak ions have risen too, although their tests cannot show it yet.
            ions = np.flatnonzero((states["spectra"] > FIRST_SPECTRA) & (states["phase"] != DIP))
            levels = np.where(states["phase"] == RISE, states["last_signal"], states["recent_signal"])
            catch_up(states, ions, levels[ions], states["trend"][ions])
            states["extra_variance"] += (rise * states["background"]) ** 2
        return True

    def _advance(self, plume: Plume, spectrum: WatchedSpectrum, step_s: float) -> PlumeChanges:
        """Add a spectrum to an open plume, and return what there is to report of it."""
        states, gentle, now_ns = self.states, plume.gentle, spectrum.time_ns
        how = self._follow(plume, spectrum, step_s)
        if gentle is None:
            return [(self._close(plume, how), how)] if how else []
        ions = np.flatnonzero(plume.rising[: self._triggers])
        ions = ions[~self._interference.doubts(ions)]
        jumped = gentle.jumped(states, ions, self.duration_s)
        if jumped.size and not (gentle.is_sudden or self._is_young(plume, now_ns)):
            # This is a plume on top of the drift. It starts now, from the level that the drift has reached.
            self._take_for_drift(plume)
            states["phase"][jumped], states["age"][jumped], self._new_rise_spectra[jumped] = RISE, 1.0, 1.0
            height = (states["last_signal"] - states["background"])[jumped]
            states["rise_peak"][jumped] = states["rise_sum"][jumped] = height
            states["recent_signal"][jumped] = states["last_signal"][jumped]
            return []
        gentle.update(states, ions, now_ns)
        came_and_went = how == FELL and now_ns - plume.start_ns < _LONGEST_GENTLE_S * 1e9
        if not (came_and_went or (gentle.is_sudden and (how or not self._may_be_source(plume)))):
            if how:
                self._take_for_drift(plume)
            return []
        return self._announce(plume) + ([(self._close(plume, how), how)] if how else [])

    def _announce(self, plume: Plume) -> PlumeChanges:
        plume.gentle = None
        for later in self.plumes[self.plumes.index(plume) + 1 :]:
            if later.gentle:
                self.plumes.remove(later)
                self._join(plume, np.flatnonzero(later.rising))
        return [(plume, BEGUN)]

    def _take_for_drift(self, plume: Plume) -> None:
        """Forget a plume that was never announced, and let the backgrounds follow its ions."""
        assert plume.gentle
        self.plumes.remove(plume)
        states = self.states
        ions = np.flatnonzero(plume.rising & (states["phase"] == RISE))
        trends = plume.gentle.slope_per_s[ions] * self.duration_s
        catch_up(states, ions, plume.gentle.last_signal[ions] + trends, trends)

    def _follow(self, plume: Plume, spectrum: WatchedSpectrum, step_s: float) -> str | None:
        """Record a spectrum in an open plume. Return how the plume has ended, or None if it goes on."""
        states, now_ns = self.states, spectrum.time_ns
        highest = int(plume.height_sigmas.argmax())
        if not plume.rising[highest] and self._new_rise_spectra[highest]:
            # The next plume has come while slower ions were still falling.
            return FELL
        still_rising = (states["phase"] == RISE) & (self._new_rise_spectra == 0.0)
        plume.rising &= still_rising
        plume.in_other_plume = still_rising & ~plume.rising & ~plume.background.already_raised
        for other in self.plumes:
            if other.gentle:
                plume.in_other_plume &= ~other.rising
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

    def _assign(self, risen: Ints, now_ns: int) -> PlumeChanges:
        """Give each newly risen ion to the plume that it belongs to, and start a plume with the rest."""
        states, changes = self.states, []
        is_doubted = self._interference.doubts(risen)
        doubted, risen = risen[is_doubted], risen[~is_doubted]
        for plume in self.plumes[::-1]:
            if not risen.size:
                break
            if plume.gentle:
                joining = self._is_young(plume, now_ns) | self._was_raised_in(plume, risen)
                # Many ions may drift at once, but a sudden rise needs a plume of its own.
                joining |= (len(self.plumes) >= _MOST_OPEN_PLUMES) & self._how_begun(risen).is_gentle
            else:
                joining = self._belong_to(plume, risen, now_ns) | (len(self.plumes) >= _MOST_OPEN_PLUMES)
            if joining.any():
                self._join(plume, risen[joining])
                changes += self._judge(plume, risen[joining])
            risen = risen[~joining]
        if risen.size:
            falling = risen[self._how_begun(risen).is_end_of_fall]
            catch_up(states, falling, states["recent_signal"][falling], np.zeros(falling.size))
            changes += self._start_plume(np.setdiff1d(risen, falling), doubted, now_ns)
        self._interference.hold(states, doubted)
        return changes

    def _start_plume(self, risen: Ints, doubted: Ints, now_ns: int) -> PlumeChanges:
        """Start a plume with the `risen` ions, if they can. The `doubted` ones are only measured in it."""
        states, spectra = self.states, list(self._last_spectra)
        runs = np.minimum(self._new_rise_spectra[risen], len(spectra)).astype(np.int64)
        starts_ns = np.array([spectra[-run].time_ns for run in runs.tolist()], np.int64)
        # A rise that began within a plume that has just ended is a late part of that one.
        can_start = (starts_ns >= self._last_plume_end_ns) & (risen < self._triggers)
        if not can_start.any():
            end_rises(states, risen, False)
            return []
        heights = states["rise_peak"][risen] / states["noise"][risen]
        major = can_start & (heights >= _MAJOR_SHARE * heights[can_start].max())
        run = int(runs[major].max(initial=1))
        background = background_before(
            states, spectra, run, np.append(risen, doubted), self._smoothing, self._tracer_background
        )
        plume = Plume(spectra[-run].time_ns, now_ns, background)
        plume.pending += spectra[-run:]
        plume.accept_pending()
        plume.gentle = GentleRise(states.size)
        self._join(plume, risen)
        self.plumes.append(plume)
        return self._judge(plume, risen)

    def _judge(self, plume: Plume, joined: Ints) -> PlumeChanges:
        """Announce a waiting plume if one of the ions that have just joined it cannot be in a daily cycle."""
        if not plume.gentle:
            return []
        start = self._how_begun(joined)
        plume.gentle.add(joined, start)
        is_sudden = ~start.is_gentle | self._interference.doubts_history(joined)
        plume.gentle.is_sudden |= bool(is_sudden[joined < self._triggers].any())
        return self._announce(plume) if plume.gentle.is_sudden and not self._may_be_source(plume) else []

    def _may_be_source(self, plume: Plume) -> bool:
        """Return whether to wait a little, until the weaker ions show if the whole spectrum is rising."""
        waited_s = ((self.last_ns or 0) - plume.start_ns) * 1e-9
        return self.source.is_undecided and waited_s < max(_WAIT_S, _WAIT_SPECTRA * self.duration_s)

    def _how_begun(self, risen: Ints) -> RiseStart:
        spectra = self._last_spectra
        return rise_start(
            self.states[risen],
            np.array([spectrum.signal[risen] for spectrum in spectra], np.float64),
            np.array([spectrum.time_ns for spectrum in spectra], np.int64),
            self._new_rise_spectra[risen].astype(np.int64),
            self.duration_s,
            self.duration_s / self._smoothing,
        )

    def _is_young(self, plume: Plume, now_ns: int) -> bool:
        return now_ns - plume.start_ns <= max(_JOINING_S, _JOINING_SPECTRA * self.duration_s) * 1e9

    def _belong_to(self, plume: Plume, risen: Ints, now_ns: int) -> Mask:
        if self._is_young(plume, now_ns) or now_ns - plume.climbed_ns <= _CLIMBING_S * 1e9:
            return np.ones(risen.size, np.bool_)
        return self._was_raised_in(plume, risen)

    def _was_raised_in(self, plume: Plume, risen: Ints) -> Mask:
        # An ion may have been raised all along, but too little to pass its own test.
        _, mean, error = plume.means(skip_last_bins=_LAST_BINS)
        raised = mean[risen] > _RAISED_ERRORS * error[risen] + _RAISED_SIGMAS * self.states["noise"][risen]
        belong: Mask = raised | plume.members[risen]
        return belong

    def _join(self, plume: Plume, ions: Ints) -> None:
        states, level = self.states, plume.background.level
        plume.members[ions] = plume.rising[ions] = True
        # An ion that was in another plume has come down from there, or it could not have risen again.
        unknown = ions[np.isnan(level[ions]) | plume.background.already_raised[ions]]
        plume.background.already_raised[ions] = False
        level[unknown] = states["background"][unknown] + states["tail"][unknown]
        self._update_heights(plume)
