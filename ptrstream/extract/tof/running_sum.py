"""A fading sum of recent spectra, aligned on one mass axis so that drift does not widen its peaks."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.simd import WIDTH, add, load_before, repeat, size_of, total_of
from ptrstream.extract.tof.counts import (
    BLOCK,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    any_marked,
    sum_blocks,
)
from ptrstream.extract.tof.dead_time import add_all
from ptrstream.model import MassAxis, Singles

_STRIDE = 128
_FARTHEST_STRETCH = 5e-4


def index_transform(old: MassAxis, new: MassAxis) -> tuple[float, float]:
    """Scale and offset that take a position under `old` to the same m/z under `new`."""
    scale = new.a / old.a
    return scale, new.b - scale * old.b


class RunningSum:
    """Spectra are added as they are to a batch, which is shifted into the sum once the axis has moved."""

    def __init__(self, length: int) -> None:
        self._sum = CorrectedSpectrum.empty(length)
        self._batch = np.zeros(self._sum.ions.size, np.float32)
        self._batch_marks = np.zeros_like(self._sum.marks)
        self._earlier_marks = np.zeros_like(self._sum.marks)
        self._recent_marks = np.zeros_like(self._sum.marks)
        self._begin()

    def clear(self) -> None:
        for array in (
            self._sum.ions,
            self._batch,
            self._batch_marks,
            self._earlier_marks,
            self._recent_marks,
        ):
            array.fill(0)
        self._begin()

    def _begin(self) -> None:
        self.axis: MassAxis | None = None
        """The axis of the sum; None while spectra are added without one."""
        self.ions = 0.0
        self._batch_axis: MassAxis | None = None
        self._batch_size = 0
        self._batch_a = self._batch_b = 0.0

    def add(
        self, recorded: RawSpectrum, counts: CorrectedSpectrum, axis: MassAxis | None, tolerance: float
    ) -> None:
        """Add a spectrum. `tolerance` is the shift, over the flight time, that a batch may span."""
        first = self._batch_axis
        if axis and first:
            scale, offset = index_transform(first, axis)
            ends = (max(first.b, 0.0) + 0.15 * self._batch.size, float(self._batch.size))
            if any(abs((scale - 1.0) * i + offset) > tolerance * (i - first.b) for i in ends):
                self._fold()
        if axis and self.axis and abs(axis.a / self.axis.a - 1.0) > _FARTHEST_STRETCH:
            self.clear()
        if axis:
            self.axis = self.axis or axis
            self._batch_axis = self._batch_axis or axis
            self._batch_a += axis.a
            self._batch_b += axis.b
        self._batch_size += 1
        self.ions += _add(self._batch, self._batch_marks, recorded, counts)

    def add_batch(self, counts: CorrectedSpectrum, axis: MassAxis) -> None:
        """Add spectra that the caller has summed on one axis, which must have the sum's exponent."""
        self.axis = self.axis or axis
        _shift_in(
            self._sum.ions, self._recent_marks, counts.ions, counts.marks, *index_transform(self.axis, axis)
        )

    @property
    def samples(self) -> Singles:
        """Without the spectra that `add` has taken since `total`."""
        return self._sum.ions

    def total(self) -> CorrectedSpectrum:
        self._fold()
        sum_blocks(self._sum.ions, 1.0, self._sum.block_sums)
        np.bitwise_or(self._earlier_marks, self._recent_marks, out=self._sum.marks)
        return self._sum

    def fade(self) -> None:
        """Halve what is in the sum. Call it after `total`."""
        self._sum.ions[:] *= 0.5
        self.ions *= 0.5
        self._earlier_marks[:] = self._recent_marks
        self._recent_marks.fill(0)

    def _fold(self) -> None:
        if not self._batch_size:
            return
        scale, offset = 1.0, 0.0
        if self.axis and self._batch_axis:
            mean = MassAxis(self._batch_a / self._batch_size, self._batch_b / self._batch_size)
            scale, offset = index_transform(self.axis, mean)
        _shift_in(self._sum.ions, self._recent_marks, self._batch, self._batch_marks, scale, offset)
        self._batch.fill(0)
        self._batch_marks.fill(0)
        self._batch_axis = None
        self._batch_size = 0
        self._batch_a = self._batch_b = 0.0


@kernel
def _add(
    batch: Singles, batch_marks: BadSampleMask, recorded: RawSpectrum, counts: CorrectedSpectrum
) -> float:
    """Returns the total of the sizes of the block sums."""
    add_all(recorded, counts, batch)
    for block in range(batch_marks.size):
        batch_marks[block] |= counts.marks[block]
    sums, sizes = counts.block_sums, repeat(0.0)
    for at in range(0, sums.size, WIDTH):
        sizes = add(sizes, size_of(load_before(sums, at, min(at + WIDTH, sums.size))))
    return float(total_of(sizes))


@kernel
def _shift_in(
    total: Singles,
    total_marks: BadSampleMask,
    batch: Singles,
    marks: BadSampleMask,
    scale: float,
    offset: float,
) -> None:
    _add_shifted(total, batch, scale, offset)
    for block in range(marks.size if any_marked(marks) else 0):
        if marks[block]:
            moved = round((block - offset / BLOCK) / scale)
            total_marks[min(max(moved, 0), total_marks.size - 1)] |= marks[block]


@kernel
def _add_shifted(total: Singles, batch: Singles, scale: float, offset: float) -> None:
    """Cubic interpolation keeps the centre and the variance of every peak; a straight line would not."""
    for start in range(0, total.size, _STRIDE):
        shift = (scale - 1.0) * (start + 0.5 * _STRIDE) + offset
        whole = math.floor(shift)
        t = shift - whole
        w0 = np.float32(-t * (t - 1.0) * (t - 2.0) / 6.0)
        w1 = np.float32((t + 1.0) * (t - 1.0) * (t - 2.0) / 2.0)
        w2 = np.float32(-(t + 1.0) * t * (t - 2.0) / 2.0)
        w3 = np.float32((t + 1.0) * t * (t - 1.0) / 6.0)
        first = max(start, 1 - whole)
        stop = min(start + _STRIDE, total.size, total.size - 2 - whole)
        if stop > first:
            target, source = total[first:stop], batch[first + whole - 1 : stop + whole + 2]
            for i in range(stop - first):
                target[i] += w0 * source[i] + w1 * source[i + 1] + w2 * source[i + 2] + w3 * source[i + 3]
