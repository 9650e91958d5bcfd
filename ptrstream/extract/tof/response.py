"""Take off a spectrum what the detector and its cables add behind every pulse: echoes and an undershoot.

With x the true samples, the recorded ones are

    y[i] = x[i] + sum over the echoes of share * x[i - delay] - undershoot * (decaying mean of x before i)

This is solved for x in order of rising i. `response_fit.py` learns the shares and delays.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import BLOCK, SATURATED, BadSampleMask
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.model import Floats, Ints, Mask, Singles

# The top of a saturated peak is what lies within this share of its height. The true peak is taken to be at
# most 2 to the first power times as tall, and for a TDC 2 to the second. All three are empirical.
_TOP_DEPTH, _LARGEST_LOSS_POWER, _TDC_LOSS_POWER = 0.1, 7.0, 3.5

# A smaller decaying mean is set to 0, because processors are slow with numbers near the smallest.
_NEGLIGIBLE = 1e-20
# That is tested after each stretch of at most this many samples.
_LONGEST_STRETCH = 256


class Echo(NamedTuple):
    """A delayed copy of the signal. Its share of the ions is negative for the trough of a ringing."""

    delay_samples: float
    share: float


class Afterpulse(NamedTuple):
    """A bump that only very tall peaks have behind them. It is not in proportion, so it is left in."""

    delay_samples: float
    share: float
    """The largest share of its peak that it was seen to have."""
    least_ions: float
    """A smaller peak has none."""

    def ions_in(
        self, low: Floats, high: Floats, samples: Singles, block_sums: Singles, fwhm_grid: Floats
    ) -> Floats:
        """Return (windows,) how many ions afterpulses may add between the positions `low` and `high`."""
        ions = np.zeros(low.size)
        # A peak may be shared between two or three blocks.
        for blocks in _runs(block_sums > self.least_ions / 3.0):
            area = float(block_sums[max(blocks.start - 1, 0) : blocks.stop + 1].sum())
            apex = blocks.start * BLOCK + int(samples[blocks.start * BLOCK : blocks.stop * BLOCK].argmax())
            middle, fwhm = apex + self.delay_samples, fwhm_grid[apex // WIDTH_GRID_STEP]
            if area > self.least_ions:
                ions += self.share * area * ((low < middle + fwhm) & (high > middle - fwhm))
        return ions


class DetectorResponse(NamedTuple):
    """What follows each pulse. It is false if nothing does."""

    echoes: tuple[Echo, ...] = ()
    undershoot: float = 0.0
    """The area of the undershoot, as a share of the pulse."""
    decay_samples: float = 1.0
    """The time constant with which the undershoot dies away."""
    error: float = 0.0
    """The relative error of what these take off a spectrum."""

    def __bool__(self) -> bool:
        return bool(self.echoes or self.undershoot)

    def add(self, target: Singles, source: Singles) -> None:
        """Add the response to `source` to `target`, which is another array. Both are (samples,)."""
        self._apply(target, source, 1.0)

    def remove(self, samples: Singles) -> None:
        """Turn the recorded `samples` into the true ones, in place."""
        self._apply(samples, samples, -1.0)

    def left_by_saturated(
        self,
        low: Floats,
        high: Floats,
        samples: Singles,
        bad_bits: BadSampleMask,
        fwhm_grid: Floats,
        is_tdc: bool,
    ) -> Floats:
        """Return (windows,) how large the response can be to the part of each peak that was not recorded.

        The windows reach from the positions `low` to `high`. The result is in the unit of `samples`.
        """
        left = np.zeros(low.size)
        for blocks in _runs(bad_bits & SATURATED != 0):
            first, peak = blocks.start * BLOCK, samples[blocks.start * BLOCK : blocks.stop * BLOCK]
            height, fwhm = float(peak.max()), float(fwhm_grid[first // WIDTH_GRID_STEP])
            top = first + np.flatnonzero(peak >= height - _TOP_DEPTH * abs(height))
            # A Gaussian that is cut off over this width is taller than the cut by 2 to this power.
            power = _TDC_LOSS_POWER if is_tdc else min((top.size / fwhm) ** 2, _LARGEST_LOSS_POWER)
            lost = (2.0**power - 1.0) * abs(height) * fwhm
            left += lost * self._size_between(low - top[-1] - 0.5 * fwhm, high - top[0] + 0.5 * fwhm)
        return left

    def _size_between(self, first_delay: Floats, last_delay: Floats) -> Floats:
        """Return the share of a pulse that is added or taken between two delays, whatever its sign."""
        first, last = (
            np.exp(-np.maximum(delay, 0.0) / self.decay_samples) for delay in (first_delay, last_delay)
        )
        size: Floats = self.undershoot * (first - last)
        for delay, share in self.echoes:
            size += abs(share) * ((first_delay <= delay) & (delay <= last_delay))
        return size

    def _apply(self, target: Singles, source: Singles, sign: float) -> None:
        # An echo between two samples is shared between them.
        delays = np.array([int(delay) + later for delay, _ in self.echoes for later in (0, 1)], np.int64)
        shares = [share * part for delay, share in self.echoes for part in (1.0 - delay % 1.0, delay % 1.0)]
        keep = math.exp(-1.0 / self.decay_samples)
        tail_share = -sign * self.undershoot * (1.0 - keep)
        _add_response(target, source, delays, sign * np.array(shares), tail_share, keep, source is target)


def _runs(chosen: Mask) -> list[range]:
    """Return the stretches in which `chosen` is true."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return [range(first, stop) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


@kernel
def _add_response(
    target: Singles,
    source: Singles,
    delays: Ints,
    shares: Floats,
    tail_share: float,
    keep: float,
    in_place: bool,
) -> None:
    """Add delayed copies of `source`, and an exponential tail behind each sample. It may be `target`."""
    # All sources of a stretch that is no longer than the shortest delay are known before it starts. So each
    # echo is one plain loop, which takes vector instructions.
    step, tail = _LONGEST_STRETCH, 0.0
    for delay in delays:
        step = min(step, delay)
    for first in range(0, target.size, step):
        stop = min(first + step, target.size)
        for k in range(delays.size):
            start, share = max(first, delays[k]), np.float32(shares[k])
            for i in range(np.uint64(start), np.uint64(max(stop, start))):
                target[i] += share * source[i - np.uint64(delays[k])]
        if tail_share:
            # If `source` is `target`, the tail takes in its own part of each sample too.
            own = keep + tail_share * in_place
            for i in range(np.uint64(first), np.uint64(stop)):
                pulse = tail_share * source[i]
                target[i] += tail
                tail = own * tail + pulse
            tail = tail if abs(tail) > _NEGLIGIBLE else 0.0
