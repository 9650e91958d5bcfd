"""The sum that `unlisted/screen.py` takes of bin after bin of a long spectrum."""

from ptrstream._support.compiling import inlined_kernel
from ptrstream._support.simd import prefetch
from ptrstream.extract.tof._kernels.sums import SAMPLES_AHEAD, sum_between
from ptrstream.model import Singles


@inlined_kernel
def sum_and_read_ahead(values: Singles, first: int, stop: int) -> float:
    """Return ``values[first:stop].sum()``, and start to bring later values into the processor's cache."""
    prefetch(values, first + SAMPLES_AHEAD)
    return sum_between(values, first, stop)
