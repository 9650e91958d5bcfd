"""The quick comparison of a peak with its expected shape, in eight bins at once."""

import math

from ptrstream._support.compiling import inlined_kernel
from ptrstream._support.simd import WIDTH, load, repeat, store
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.extract.tof.window_sum import edge_weights
from ptrstream.model import Floats, Ints, Singles


@inlined_kernel
def sum_bins(samples: Singles, centre: float, fwhm: float, edges: Floats, factor: float, out: Floats) -> None:
    """Write `factor` times the `window_sum` between each two `edges`, which are in widths from `centre`."""
    last, last_part = 0, 0.0
    for k in range(edges.size):
        edge = centre + edges[k] * fwhm
        first = math.floor(edge + 0.5) - 1
        one, two, three = edge_weights(edge - 0.5 - first)
        part = one * samples[first] + two * samples[first + 1] + three * samples[first + 2]
        if k:
            out[k - 1] = factor * (sum_between(samples, last, first) + part - last_part)
        last, last_part = first, part


@inlined_kernel
def add_up_shares(shares: Singles, source: Ints, first: int, stop: int, ions: Floats, out: Singles) -> None:
    """Write the sum of ``ions * share`` over some entries, and after it that of ``ions**2 * variance``."""
    model = variance = repeat(0.0)
    for entry in range(first, stop):
        area = ions[source[entry]]
        model = model + load(shares, 2 * WIDTH * entry) * area
        variance = variance + load(shares, 2 * WIDTH * entry + WIDTH) * (area * area)
    store(out, 0, model)
    store(out, WIDTH, variance)
