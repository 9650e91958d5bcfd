"""Keep a sum of recent spectra, aligned on one mass axis so that drift does not widen its peaks."""

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof._kernels.dead_time import add_corrected
from ptrstream.extract.tof._kernels.shift import add_shifted
from ptrstream.extract.tof._kernels.sums import absolute_sum, sum_blocks
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, CorrectedSpectrum, RawSpectrum
from ptrstream.model import Floats, MassAxis, Singles

# The sum starts again when the a of the mass axis has changed by this share (empirical).
_LARGEST_STRETCH = 5e-4
# The shift within a batch is tested at the end of the spectrum, and this share of it after the flight starts.
_EARLY_SHARE = 0.15
# A detector is saturated long before so many ions come within one dead time.
_LARGEST_LOAD = 10.0


def index_transform(old: MassAxis, new: MassAxis) -> tuple[float, float]:
    """Return the scale and offset that take a position on the `old` axis to the same m/z on the `new` one."""
    scale = new.a / old.a
    return scale, new.b - scale * old.b


class RunningSum:
    """A sum of spectra of one length, corrected for dead time.

    Shifting a spectrum onto the axis of the sum is slow. So spectra are first added, as they are, to a batch.
    The batch is shifted into the sum when the axis has moved, or when the sum is read.
    """

    def __init__(self, length: int) -> None:
        self._sum = CorrectedSpectrum.empty(length)
        self._batch = np.zeros(self._sum.ions.size, np.float32)
        self._batch_bad_bits = np.zeros_like(self._sum.bad_bits)
        # A block stays bad until `fade` has been called twice.
        self._bad_bits_since_fade = np.zeros_like(self._sum.bad_bits)
        self._bad_bits_before_fade = np.zeros_like(self._sum.bad_bits)
        self.axis: MassAxis | None = None
        """The axis of the sum. It is None while spectra are added without one."""
        self.ions = 0.0
        """About how many ions `add` has put into the sum."""
        self.spectra = self.seconds = self.extractions = 0.0
        """How much `add` has put into the sum. Without dead time, no extractions count."""
        self._dead_samples = 0
        self._batch_axis: MassAxis | None = None
        self._batch_spectra = 0
        self._batch_sum_of_a = self._batch_sum_of_b = 0.0

    def clear(self) -> None:
        """Empty the sum, and forget its axis."""
        for array in (self._sum.ions, self._bad_bits_since_fade, self._bad_bits_before_fade):
            array.fill(0)
        self.axis = None
        self.ions = self.spectra = self.seconds = self.extractions = 0.0
        self._clear_batch()

    def add(
        self,
        raw: RawSpectrum,
        corrected: CorrectedSpectrum,
        axis: MassAxis | None,
        tolerance: float,
        duration_s: float = 0.0,
    ) -> None:
        """Add one spectrum.

        Args:
            raw, corrected: the spectrum, as `Detector.record` has left it.
            axis: its mass axis, if that is known.
            tolerance: how far peaks may move within one batch, as a share of their flight time.
        """
        if axis and self._has_moved(axis, tolerance):
            self._shift_batch_into_sum()
        if axis and self.axis and abs(axis.a / self.axis.a - 1.0) > _LARGEST_STRETCH:
            self.clear()
        if axis:
            self.axis = self.axis or axis
            self._batch_axis = self._batch_axis or axis
            self._batch_sum_of_a += axis.a
            self._batch_sum_of_b += axis.b
        self._batch_spectra += 1
        self.spectra += 1.0
        self.seconds += duration_s
        self.extractions += raw.extractions
        self._dead_samples = raw.dead_samples
        self.ions += _add_to_batch(self._batch, self._batch_bad_bits, raw, corrected)

    def add_batch(self, batch: CorrectedSpectrum, axis: MassAxis) -> None:
        """Add spectra that the caller has summed on one axis, which must have the exponent of the sum."""
        self.axis = self.axis or axis
        scale, offset = index_transform(self.axis, axis)
        add_shifted(self._sum.ions, self._bad_bits_since_fade, batch.ions, batch.bad_bits, scale, offset)

    @property
    def samples(self) -> Singles:
        """The ions in each sample, without the spectra that are still in the batch."""
        return self._sum.ions

    def total(self) -> CorrectedSpectrum:
        """Return the whole sum. It is not a copy, so it changes with the next spectrum."""
        self._shift_batch_into_sum()
        sum_blocks(self._sum.ions, 1.0, self._sum.block_sums)
        np.bitwise_or(self._bad_bits_before_fade, self._bad_bits_since_fade, out=self._sum.bad_bits)
        return self._sum

    def dead_time_factors(self, positions: Floats) -> Floats:
        """Return about by how much the dead-time correction has multiplied the counts at these positions.

        Call `total` first. The detector is live if no ion came within the dead time before, and the ions of
        one extraction follow a Poisson distribution.
        """
        if not self.extractions:
            return np.ones(positions.shape)
        before = np.concatenate([[0.0], np.cumsum(self._sum.block_sums, dtype=np.float64)])
        edges = np.arange(before.size) * BLOCK - 0.5
        ions = np.interp(positions, edges, before) - np.interp(positions - self._dead_samples, edges, before)
        return np.asarray(np.exp(np.clip(ions / self.extractions, 0.0, _LARGEST_LOAD)))

    def fade(self) -> None:
        """Halve the sum, so that older spectra count for less. Call `total` first, to empty the batch."""
        self._sum.ions[:] *= 0.5
        self.ions *= 0.5
        self.spectra *= 0.5
        self.seconds *= 0.5
        self.extractions *= 0.5
        self._bad_bits_before_fade[:] = self._bad_bits_since_fade
        self._bad_bits_since_fade.fill(0)

    def _has_moved(self, axis: MassAxis, tolerance: float) -> bool:
        """Return whether `axis` is too far from that of the first spectrum in the batch."""
        first, length = self._batch_axis, self._batch.size
        if first is None:
            return False
        scale, offset = index_transform(first, axis)
        positions = (max(first.b, 0.0) + _EARLY_SHARE * length, float(length))
        return any(abs((scale - 1.0) * i + offset) > tolerance * (i - first.b) for i in positions)

    def _shift_batch_into_sum(self) -> None:
        if not (spectra := self._batch_spectra):
            return
        scale, offset = 1.0, 0.0
        if self.axis and self._batch_axis:
            mean_axis = MassAxis(self._batch_sum_of_a / spectra, self._batch_sum_of_b / spectra)
            scale, offset = index_transform(self.axis, mean_axis)
        add_shifted(
            self._sum.ions, self._bad_bits_since_fade, self._batch, self._batch_bad_bits, scale, offset
        )
        self._clear_batch()

    def _clear_batch(self) -> None:
        self._batch.fill(0)
        self._batch_bad_bits.fill(0)
        self._batch_axis = None
        self._batch_spectra = 0
        self._batch_sum_of_a = self._batch_sum_of_b = 0.0


@kernel
def _add_to_batch(
    batch: Singles, batch_bad_bits: BadSampleMask, raw: RawSpectrum, corrected: CorrectedSpectrum
) -> float:
    """Add a spectrum and its bad-sample mask, and return its ions before the dead-time correction."""
    add_corrected(raw, corrected, batch)
    bad_bits = corrected.bad_bits
    for block in range(bad_bits.size):
        batch_bad_bits[block] |= bad_bits[block]
    return absolute_sum(corrected.block_sums)
