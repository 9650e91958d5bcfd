"""What the detect stage knows for one reagent ion, and how that is kept valid when the method changes."""

import math

import numpy as np

from ptrstream.detect.inlet import InletDetector
from ptrstream.detect.plume_events import UnitConversion
from ptrstream.detect.watched_ions import WatchedIons
from ptrstream.model import Flag, FlagBits, Floats, Result, signal_unit
from ptrstream.quantify.quantifier import GrossSignals

_MOST_INLETS = 64
_AXIS_HELD = Flag.AXIS_HELD.value
_SCALE_UNKNOWN = Flag.SCALE_UNKNOWN.value
# Only the error of a signal this far above it tells the count scale. That of a few ions may be blended.
_CLEAR_SIGMAS = 10.0
# If the product ions have grown by this factor, it is a plume that has taken the reagent ions or calibrants.
_OVERWHELMING_FACTOR = 3.0

# When one of these flags comes or goes, the peaks are fitted differently, and their values may jump.
_FIT_FLAGS = (Flag.UNCALIBRATED | Flag.SHAPE_ASSUMED).value
_ION_FIT_FLAGS = (Flag.UNRESOLVED | Flag.OVERLAPPED).value
# The possible jumps, as shares of an ion's own rate and of its neighbour's. They are empirical.
_FLAG_JUMP = 0.3
_JUMP_PER_RESOLUTION_CHANGE, _LARGEST_RESOLUTION_JUMP = 0.5, 0.05
_LEAST_NEIGHBOUR_JUMP = 0.001


class ChemistryState:
    """The watched ions of one reagent ion, with a detector for each inlet.

    With `old`, the state under earlier settings, the ions that stay keep their noise estimates. Their
    backgrounds become uncertain, because the new settings may have moved them.
    """

    def __init__(self, watched: WatchedIons, gross: GrossSignals, old: ChemistryState | None) -> None:
        self.watched = watched
        self.gross = gross
        """The last spectrum that was tested."""
        self.inlets: dict[str, InletDetector] = {}
        """By mode."""
        self.last_gas: tuple[str, Floats] | None = None
        """The last settled mode and its count rates. That gas may linger in the inlet."""
        self.usual_cps = math.nan
        """The sum of the product ions outside plumes."""
        self._fit = (0, math.nan)
        """The `_FIT_FLAGS` and the resolution of the last spectrum."""
        self._ion_fit_flags: FlagBits | None = None
        if old and old.gross.normalisation_key == gross.normalisation_key:
            self._take_over_inlets(old)

    def new_inlet(self, mode: str, duration_s: float) -> InletDetector:
        """Start a new detector for that mode, in place of any old one."""
        if len(self.inlets) >= _MOST_INLETS:
            del self.inlets[next(iter(self.inlets))]
        self.inlets[mode] = InletDetector(self.watched.indices, self.watched.triggers, duration_s)
        return self.inlets[mode]

    def has_same_signals(self, watched: WatchedIons, gross: GrossSignals) -> bool:
        """Return whether a new method leaves the watched signals unchanged, as a new rate constant does."""
        old = self.watched
        return (
            self.gross.normalisation_key == gross.normalisation_key
            and old.triggers == watched.triggers
            and old.method.settings == watched.method.settings
            and np.array_equal(self.gross.columns.mz, gross.columns.mz)
            and np.array_equal(old.indices, watched.indices)
            and np.array_equal(old.cluster_weights, watched.cluster_weights)
            and [ion.transmission for ion in old.ions] == [ion.transmission for ion in watched.ions]
        )

    def source_has_failed(self, result: Result, gross: GrossSignals) -> bool:
        """Return whether the reagent ions or the calibrants are gone, and no large plume explains that."""
        inlet = self.inlets.get(result.mode)
        lost_reagent = inlet is not None and inlet.reference.known and not gross.normalisation.scale > 0.0
        if not (lost_reagent or int(result.flags) & _AXIS_HELD):
            return False
        return not self.watched.product_cps(gross.cps) > _OVERWHELMING_FACTOR * self.usual_cps

    def allow_for_new_fit(self, result: Result, gross: GrossSignals) -> None:
        """Make backgrounds less certain if a new peak shape, mass axis or calibration may have moved them."""
        watched, last = self.watched, self.gross
        flags, resolution = int(result.flags) & _FIT_FLAGS, result.instrument.get("resolution", 0.0)
        recalibrated = bool(gross.columns.terms) and gross.response is not last.response
        if (flags, resolution) == self._fit and not recalibrated:
            return
        ion_flags = result.ion_flags[watched.indices] & np.uint32(_ION_FIT_FLAGS)
        (old_flags, old_resolution), old_ion_flags = self._fit, self._ion_fit_flags
        self._fit, self._ion_fit_flags = (flags, resolution), ion_flags
        if old_ion_flags is None:
            return
        change = abs(resolution / old_resolution - 1.0) if old_resolution and resolution else 0.0
        share = min(_JUMP_PER_RESOLUTION_CHANGE * change, _LARGEST_RESOLUTION_JUMP)
        if flags != old_flags:
            share = _FLAG_JUMP
        # The smaller of two spectra, so that a plume's own first spectrum does not hide the plume.
        cps = np.nan_to_num(np.fmin(gross.cps, last.cps))
        own_cps, neighbour_cps = np.abs(cps[watched.indices]), watched.largest_neighbour(cps)
        own_share = share + (ion_flags != old_ion_flags) * _FLAG_JUMP
        neighbour_jump_cps = (own_share + _LEAST_NEIGHBOUR_JUMP) * neighbour_cps
        if recalibrated and not np.array_equal(
            gross.response.sensitivities.term_factors, last.response.sensitivities.term_factors
        ):
            own_share += np.isin(watched.indices, list(gross.columns.terms))
        for inlet in self.inlets.values():
            states, divisor = inlet.states, inlet.reference.total
            # The background moves by a share of itself, however high the ion is in a plume.
            own = np.minimum(own_cps / divisor, np.abs(states["background"]) + states["noise"])
            states["extra_variance"] += (own_share * own + neighbour_jump_cps / divisor) ** 2

    def one_ion_cps(self, result: Result) -> float:
        """Return the count rate that one ion in this spectrum gives, or 0 where ions are not counted."""
        gross = self.gross
        if not gross.columns.counted:
            return 0.0
        if not int(result.flags) & _SCALE_UNKNOWN:
            return 1.0 / float(result.duration_s)
        # The variance over the mean. Overlaps only add to it, so it is taken from the lower ones.
        is_largest = gross.cps >= np.fmax.reduce(gross.cps)
        clear = (gross.cps > 0.0) & ((gross.cps > _CLEAR_SIGMAS * gross.cps_err) | is_largest)
        clear &= gross.cps_err > 0.0
        ratios = np.sort(gross.cps_err[clear] ** 2 / gross.cps[clear])
        return float(ratios[ratios.size // 4]) if ratios.size else 0.0

    def unit_conversion(self, inlet: InletDetector) -> UnitConversion:
        """Return the conversion of that inlet's signals to ppb or, where there is no ppb, back to cps."""
        watched, gross = self.watched, self.gross
        ppb_per_ncps, zero_ppb = (values[watched.indices] for values in gross.to_ppb())
        in_ppb = np.isfinite(ppb_per_ncps * zero_ppb) & inlet.reference.known
        divisor, _, _ = watched.normalise(gross.cps, gross.cps_err, inlet.reference)
        factor, offset = np.where(in_ppb, ppb_per_ncps, divisor), np.where(in_ppb, zero_ppb, 0.0)
        return UnitConversion(watched.ions, factor, offset, in_ppb, signal_unit(gross.columns.counted))

    def _take_over_inlets(self, old: ChemistryState) -> None:
        old_rows = {(ion.name, ion.mz): row for row, ion in enumerate(old.watched.ions)}
        for mode, old_inlet in old.inlets.items():
            inlet = self.new_inlet(mode, old_inlet.duration_s)
            inlet.reference, inlet.last_ns = old_inlet.reference, old_inlet.last_ns
            states, old_states = inlet.states, old_inlet.states
            for row, ion in enumerate(self.watched.ions):
                if (ion.name, ion.mz) in old_rows:
                    states[row] = old_states[old_rows[ion.name, ion.mz]]
            states["extra_variance"] += states["background"] ** 2
