"""Tell a rise of the whole spectrum, as the ion source comes on, from a plume.

A precise reagent signal does that by itself, because all ions are divided by it. Without one, the plain count
rates are compared with their usual values. A stronger source raises its own ions, and all others by about the
same factor. A plume leaves the ions of the source alone, and raises some ions much more than others.

The constants are empirical. A "rise" is relative here: 0.1 means 10% above the usual rate.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.detect.flagged_values import OUT_OF_RANGE
from ptrstream.model import FlagBits, Floats, Ints, Mask

_SIGMAS = 3.0
# The weight of a new spectrum in the recent rates, which show a gradual rise better than one spectrum does.
_RECENT_SMOOTHING = 0.3
# Fewer product ions than this are no "whole spectrum".
_FEWEST_IONS = 5
# The ions that a stronger source raises differ in their rise by up to this factor, or while the source is
# coming on, by up to the second.
_SPREAD, _SPREAD_COMING_ON = 1.5, 10.0
# From this rise on the source counts as coming on, and it does so for this many spectra or seconds.
_COMING_ON_RISE, _COMING_ON_SPECTRA, _COMING_ON_S = 0.5, 30, 30.0
# If its own ions, or most others, have risen this far, the source was off, and the old rates say little.
_SOURCE_FROM_OFF_RISE, _PRODUCTS_FROM_OFF_RISE = 10.0, 50.0
# This share of the ions may stay behind, such as peaks that come from the electronics.
_ODD_SHARE = 0.1
# An ion is seen if it has this many counts in a spectrum. In a spectrum without a source, few ions are.
_SEEN_COUNTS, _SEEN_SHARE = 0.3, 0.1


class PlainRates(NamedTuple):
    """The count rates of one spectrum: the result's columns, then the reagent ions. Shape (rates,)."""

    cps: Floats
    error: Floats
    column_is_product: Mask
    column_flags: FlagBits
    """These two have the shape (columns,)."""
    counted: bool

    @property
    def is_product(self) -> Mask:
        return np.append(self.column_is_product, np.zeros(self.cps.size - self.column_flags.size, np.bool_))

    @property
    def is_source(self) -> Mask:
        """The ions of the source that are within the detector's range."""
        is_source = ~self.is_product
        is_source[: self.column_flags.size] &= self.column_flags & OUT_OF_RANGE == 0
        return is_source


class SourceWatch:
    """Follows the count rates of one inlet while there is no precise reagent signal.

    Args:
        smoothing: The weight of a new spectrum in the usual rates.
        duration_s: The usual duration of a spectrum.
    """

    def __init__(self, smoothing: float, duration_s: float) -> None:
        self._smoothing = smoothing
        self._coming_on_spectra = max(_COMING_ON_SPECTRA, _COMING_ON_S / duration_s)
        self._spectra, self._coming_on_until = 0, 0.0
        self._rising_until = 0.0
        self.is_undecided = False
        """Whether the ions were too weak, in the last `explain`, to show a rise as large as the one found."""
        self._latest: PlainRates | None = None
        self._averaged = 0
        """The number of spectra in the usual rates. The latest one is not among them."""
        self._usual = self._usual_variance = self._recent = np.empty(0)

    def observe(self, rates: PlainRates | None, in_plume: bool) -> None:
        """Take up a spectrum before it is tested. `rates` is None if its reagent signal is precise."""
        self._spectra += 1
        self.is_undecided = False
        last, self._latest = self._latest, rates
        if rates is None or last is None or last.cps.size != rates.cps.size:
            self._averaged = 0
            return
        if not self._averaged:
            self._usual, self._usual_variance, self._recent = last.cps.copy(), last.error**2, last.cps.copy()
        if not (in_plume and self._averaged):
            self._averaged += 1
            weight = max(1.0 / self._averaged, self._smoothing)
            _smooth(self._usual, last.cps, weight)
            _smooth(self._usual_variance, last.error**2, weight)
        _smooth(self._recent, rates.cps, _RECENT_SMOOTHING)

    def explain(self, risen: Ints) -> float | None:
        """Return the rise of the source if it explains why these columns have risen, and else None.

        It is infinite for a source that was off. After a rise of the source, the usual rates start again.
        """
        rates = self._latest
        if rates is None or not self._averaged:
            return None
        rise = math.inf if self._was_off(rates) else self._common_rise(rates, rates.cps, 1.0, risen)
        if rise is None:
            variance_share = _RECENT_SMOOTHING / (2.0 - _RECENT_SMOOTHING)
            rise = self._common_rise(rates, self._recent, variance_share, risen)
        if rise is not None:
            self._averaged, self._rising_until = 0, self._spectra + self._coming_on_spectra
            if rise > _COMING_ON_RISE or self._spectra < self._coming_on_until:
                self._coming_on_until = self._spectra + self._coming_on_spectra
        return rise

    def _was_off(self, rates: PlainRates) -> bool:
        """Return whether the usual spectrum is empty. With a source, there is always some background."""
        measured = rates.is_product & np.isfinite(self._usual)
        seen = (self._usual > 0.0) & (self._usual**2 > _SEEN_COUNTS * self._usual_variance)
        if not rates.counted or measured.sum() < _FEWEST_IONS or seen[rates.is_source].any():
            return False
        # A few peaks may come from the electronics. But in the long run, they are more likely a short list.
        is_new = self._spectra < max(self._coming_on_spectra, self._coming_on_until)
        return bool(seen[measured].mean() <= (_SEEN_SHARE if is_new else 0.0))

    def _common_rise(
        self, rates: PlainRates, cps: Floats, variance_share: float, risen: Ints
    ) -> float | None:
        """Return the rise of the source that fits `cps`, whose variance is that share of one spectrum's."""
        usual_variance = self._usual_variance * max(1.0 / self._averaged, self._smoothing)
        usual, excess = np.maximum(self._usual, 0.0), cps - self._usual
        variance = variance_share * rates.error**2 + usual_variance
        known = np.isfinite(excess + variance) & (variance > 0.0)

        def rise_of(ions: Mask) -> tuple[float, float]:
            """Return the least and the largest rise that the sum of these ions may have."""
            ions = ions & known
            sums = [values[ions].sum(keepdims=True) for values in (excess, variance, usual, usual_variance)]
            least, largest = _rise_limits(*sums)
            return (least.item(), largest.item()) if ions.any() else (-math.inf, math.inf)

        least, largest = _rise_limits(excess, variance, usual, usual_variance)
        needed = float(least[risen].max(where=known[risen], initial=0.0))
        is_coming_on = self._spectra < self._coming_on_until
        spread = _SPREAD_COMING_ON if is_coming_on else _SPREAD

        source_least, source_largest = rise_of(rates.is_source)
        if source_least > 0.0 and needed <= spread * source_largest:
            return source_least
        if source_least > _SOURCE_FROM_OFF_RISE:
            return math.inf
        products = rates.is_product & known
        if needed > spread * source_largest:
            return None
        with np.errstate(invalid="ignore", divide="ignore"):
            found = float((excess / usual)[risen].max(where=known[risen], initial=0.0))
        if products.sum() < _FEWEST_IONS:
            self.is_undecided = found < source_largest < math.inf
            return None

        # Without the largest one, so that a single large ion does not pass for the whole spectrum.
        others = products.copy()
        others[np.where(products, excess, -math.inf).argmax()] = False
        common_least, common_largest = rise_of(others)
        if (least[products] > _PRODUCTS_FROM_OFF_RISE).mean() > 1.0 - _ODD_SHARE:
            return math.inf
        self.is_undecided = found < min(source_largest, common_largest) < math.inf
        # A source that has just been rising gets the benefit of the doubt.
        goes_on = self._spectra < self._rising_until
        if needed > spread * common_largest or not (common_least > 0.0 or goes_on):
            return None
        # Ions that have clearly risen less than the others show that this is a plume.
        quiet = products & (least <= 0.0)
        behind = products & (largest < common_least / spread)
        if behind.sum() > _ODD_SHARE * (behind | (products & ~quiet)).sum():
            return None
        return None if rise_of(quiet & ~behind)[1] < common_least / spread else max(common_least, 0.0)


def _rise_limits(
    excess: Floats, variance: Floats, usual: Floats, usual_variance: Floats
) -> tuple[Floats, Floats]:
    """Return the least and the largest rise that each excess over a usual rate may mean."""
    margin, usual_margin = _SIGMAS * np.sqrt(variance), _SIGMAS * np.sqrt(usual_variance)
    with np.errstate(invalid="ignore", divide="ignore"):
        largest = np.where(usual > usual_margin, (excess + margin) / (usual - usual_margin), math.inf)
        return (excess - margin) / (usual + usual_margin), largest


@kernel
def _smooth(mean: Floats, values: Floats, weight: float) -> None:
    """Add new values, with `weight`, to a running mean. Both have the shape (rates,). NaN is skipped."""
    for k in range(mean.size):
        if math.isfinite(values[k]):
            mean[k] = mean[k] + weight * (values[k] - mean[k]) if math.isfinite(mean[k]) else values[k]
