"""Turn IoniTOF's cycles into spectra, with the same names, scale and settings as its files would give."""

from typing import Literal

import numpy as np

from ptrstream.formats.hdf5.channels import reactor_channels
from ptrstream.formats.hdf5.ionitof_scale import IonitofScale, ScaleEvidence, infer_scale, window_sums
from ptrstream.formats.hdf5.layout import stored_axis
from ptrstream.formats.hdf5.setups import SetupSelector, mz_factors
from ptrstream.formats.ionicon.cycle import ChannelGroup, Cycle
from ptrstream.formats.ionicon.settings import SETTINGS_TOPIC, IoniconSettings
from ptrstream.model import Floats, MassAxis, Setup, Singles, Spectrum

_REACTION_GROUP = "PTR-Reaction"
_RETRY_CYCLES = 30
"""While the scale is unknown, it is inferred again after this many cycles."""
_HALF_WINDOW = 1e-3
"""The stream has the centres of the vendor's peaks, but no windows. These reach this share of m/z."""


class SpectrumMaker:
    """This turns cycles into spectra. `unit` is the config's ``source.unit``, or None to infer it."""

    def __init__(self, unit: Literal["cps", "counts"] | None) -> None:
        self.settings = IoniconSettings()
        self.notes: list[str] = []
        """What the user should know about the last spectrum."""
        self._unit = unit
        self._groups: tuple[ChannelGroup, ...] | None = None
        self._names: list[str] = []
        self._reaction: tuple[str, ...] = ()
        self._reactor: tuple[tuple[str, str], ...] = ()
        self._scale = IonitofScale(1.0, False, None, False, ())
        self._scaled_for: object = None
        self._retry_in: int | None = None
        self._setups = SetupSelector(Setup(), (), (), None, None)
        self._setups_for: object = None

    def make(self, cycle: Cycle, run: str, duration_s: float | None) -> Spectrum:
        """Return the spectrum of one cycle. `duration_s` is None as long as it is unknown."""
        self.notes = []
        if cycle.groups != self._groups:
            self._name_channels(cycle.groups)
        values = np.concatenate([np.zeros(0), *cycle.values]).tolist()
        channels = {name: value for name, value in zip(self._names, values, strict=True) if name}
        with np.errstate(all="ignore"):
            axis = _axis(cycle)
            self._update_scale(cycle, axis, run, duration_s or 1.0)
        if duration_s is None:
            self.notes.append(
                "one cycle does not tell the duration of a spectrum: 1 s stands in until the next; "
                "source.duration_s avoids that"
            )
        return Spectrum(
            run=run,
            seq=cycle.number,
            time_ns=cycle.time_ns,
            duration_s=duration_s or 1.0,
            samples=cycle.samples,
            ions_per_unit=self._scale.ions_per_unit,
            axis=axis,
            channels=channels,
            setup=self._setup(channels, self._scale.known and duration_s is not None),
        )

    def _name_channels(self, groups: tuple[ChannelGroup, ...]) -> None:
        named: list[list[str]] = [[] for _ in groups]
        taken, self._reaction = {""}, ()
        # The reaction group goes first, so that the values behind the vendor's ppb keep the plain names.
        for place, group in sorted(
            enumerate(groups), key=lambda g: (g[1].name != _REACTION_GROUP, g[1].name)
        ):
            has_units = len(group.units) == len(group.names)
            for column, text in enumerate(group.names):
                name = label = f"{text}[{group.units[column]}]" if text and has_units else text
                if label and label in taken:
                    name = f"{group.name}/{label}"
                    name = f"{group.name}#{len(taken)}/{label}" if name in taken else name
                taken.add(name)
                named[place].append(name)
            if group.name == _REACTION_GROUP and not self._reaction:
                self._reaction = tuple(named[place])
        self._groups, self._names = groups, [name for names in named for name in names]
        self._reactor = reactor_channels(self._reaction)

    def _update_scale(self, cycle: Cycle, axis: MassAxis | None, run: str, duration_s: float) -> None:
        if self._retry_in is not None:
            self._retry_in -= 1
        if (run, duration_s) == self._scaled_for and self._retry_in != 0:
            return
        self._scaled_for = (run, duration_s)
        self._scale = scale = _scale(cycle, axis, duration_s, self._unit)
        # An empty spectrum, as with the ion source off, is no evidence.
        self._retry_in = 1 if not cycle.samples.any() else None if scale.known else _RETRY_CYCLES
        if not scale.known:
            self.notes.append(
                "nothing in the stream confirms the unit of the spectra, which are taken to be in cps and "
                'flagged; set source.unit to "cps" or "counts"'
            )

    def _setup(self, channels: dict[str, float], scale_known: bool) -> Setup:
        wanted = (self._scale.corrected, scale_known, self._reaction, self.settings)
        if wanted != self._setups_for:
            self._setups_for = wanted
            base = Setup(
                dead_time_corrected=self._scale.corrected,
                scale_known=scale_known,
                reactor_channels=self._reactor,
            )
            selectors = (*self._reaction, *[None] * 6)[4:6]
            self._setups = SetupSelector(base, *self.settings, *selectors)
            if self.settings == IoniconSettings():
                self.notes.append(f"no reagent and transmission settings have come on {SETTINGS_TOPIC}")
            elif any(not s and sum(map(bool, t)) > 1 for s, t in zip(selectors, self.settings, strict=True)):
                self.notes.append(
                    "no channel says which reagent and transmission settings are active, so the first are "
                    "used; [reagent] and [transmission] replace them"
                )
        return self._setups.select(channels)


def duration_from_count_steps(samples: Singles, about_s: float) -> float | None:
    """Return the exact duration of a spectrum in seconds, if its values show one near `about_s`.

    A counter's spectrum in cps has steps of one over the duration. Unlike the time stamps, those have no
    jitter.
    """
    values = samples[np.isfinite(samples) & (samples > 0)].astype(np.float64)
    if not values.size:
        return None
    step = float(values.min())
    # Steps of 1 may also be plain counts, so they must agree better. Both limits are empirical.
    close = abs(step * about_s - 1) < (0.03 if step == 1 else 0.2)
    return float(f"{1 / step:.6g}") if close and _are_whole(values / step) else None


def _are_whole(counts: Floats) -> bool:
    return np.allclose(counts, np.rint(counts), rtol=3e-7, atol=2e-4)


def _axis(cycle: Cycle) -> MassAxis | None:
    """Return the stored axis for mode 0, ``a * sqrt(mz) + b``.

    For other modes, fit that to the calibrants.
    """
    stated = stored_axis(*cycle.parameters[:2].tolist()) if cycle.parameters.size >= 2 else None
    if (stated and cycle.mode == 0) or cycle.calibrants_mz.size != cycle.calibrant_bins.size:
        return stated
    pairs = np.array(mz_factors(cycle.calibrants_mz, cycle.calibrant_bins))
    if len(pairs) < 2:
        return stated
    roots, bins = np.sqrt(pairs[:, 0]), pairs[:, 1]
    a = ((roots - roots.mean()) * bins).sum() / ((roots - roots.mean()) ** 2).sum()
    return stored_axis(float(a), float(bins.mean() - a * roots.mean())) or stated


def _scale(cycle: Cycle, axis: MassAxis | None, duration_s: float, unit: str | None) -> IonitofScale:
    if unit is not None:
        ions_per_unit = duration_s if unit == "cps" else 1.0
        ions = cycle.samples[np.isfinite(cycle.samples)].astype(np.float64) * ions_per_unit
        # A counter gives whole numbers, so anything else has been through a correction.
        return IonitofScale(ions_per_unit, True, None, not _are_whole(ions), ())
    evidence = ScaleEvidence(cycle.samples, np.zeros(0), np.zeros(0), duration_s, None, None)
    if axis is not None and cycle.centres_mz.size:
        sums = window_sums(
            cycle.samples, axis, np.outer(cycle.centres_mz, (1 - _HALF_WINDOW, 1 + _HALF_WINDOW))
        )
        traced = infer_scale(evidence._replace(sums=sums, traces_cps=cycle.traces_cps))
        # With guessed windows, traces can choose between the two units but not measure a third.
        if traced.ions_per_unit in (duration_s, 1.0):
            return traced
    return infer_scale(evidence)
