"""The three steps of the baseline, against plain numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof.baseline import (
    Baseline,
    PeakFreeRegions,
    find_peak_free_regions,
    measure_baseline,
    outlier_limit,
    subtract_baseline,
)
from ptrstream.extract.tof.counts import BLOCK, MISSING, CorrectedSpectrum
from ptrstream.model import MassAxis

SEEDS = st.integers(0, 2**32)
AXIS, FWHM = MassAxis(3000.0, -500.0), 4.0


@given(SEEDS)
def test_peak_free_regions_keep_away_from_peaks_and_bad_blocks(seed):
    rng = np.random.default_rng(seed)
    bad_bits, peaks = (rng.random(1024) < 0.05).astype(np.uint8), rng.uniform(0, 1024 * BLOCK, 60)
    low, high, node_start = find_peak_free_regions(bad_bits, AXIS, np.full(1024, FWHM), peaks)
    low, high = (np.rint(AXIS.a * edges + AXIS.b).astype(int) for edges in (low, high))
    assert (low < high).all() and (high[:-1] <= low[1:]).all()
    assert np.maximum(low - peaks[:, None], peaks[:, None] - high).min() >= 1.5 * FWHM
    assert not any(
        bad_bits[first // BLOCK : stop // BLOCK].any() for first, stop in zip(low, high, strict=True)
    )
    assert node_start[0] == 0 and node_start[-1] == low.size
    assert (np.add.reduceat(high - low, node_start[:-1])[:-1] == 8 * BLOCK).all()


def test_a_spectrum_without_a_good_block_has_no_baseline():
    spectrum = CorrectedSpectrum.empty(1024 * BLOCK)
    spectrum.bad_bits[:] = MISSING
    regions = find_peak_free_regions(spectrum.bad_bits, AXIS, np.full(1024, FWHM), np.zeros(0))
    assert regions.low.size == 0
    assert measure_baseline(spectrum, regions, AXIS.a, AXIS.b, 1.0, 0.0).level.size == 0


@given(SEEDS, st.integers(1, 30), st.integers(0, 29))
def test_a_node_leaves_out_a_peak_and_a_missing_block_up_to_the_end_of_the_spectrum(seed, blocks, first):
    spectrum, rng = CorrectedSpectrum.empty((first + blocks + 2) * BLOCK), np.random.default_rng(seed)
    spectrum.block_sums[:] = rng.integers(20, 30, spectrum.bad_bits.size)
    peak, missing = first + rng.choice(blocks + 2, 2, replace=False)
    spectrum.block_sums[peak], spectrum.bad_bits[missing] = 1e4, MISSING
    regions = PeakFreeRegions(np.array([first * float(BLOCK)]), np.array([1e4]), np.array([0, 1]))
    kept = [block for block in range(first, spectrum.bad_bits.size) if block not in (peak, missing)]
    position, level, _ = measure_baseline(spectrum, regions, 1.0, 0.0, 1.0, 0.0)
    assert level == pytest.approx([spectrum.block_sums[kept].mean() / BLOCK])
    assert position == pytest.approx([(np.mean(kept) + 0.5) * BLOCK - 0.5])


@given(SEEDS, st.sampled_from([0.1, 3.0, 300.0]), st.floats(1, 3), st.sampled_from([0.0, 1e-3]))
def test_each_node_is_the_mean_of_its_blocks_below_the_outlier_limit(seed, mean, variance_to_mean, loss):
    rng, spectrum = np.random.default_rng(seed), CorrectedSpectrum.empty(200 * BLOCK)
    spectrum.block_sums[:] = rng.poisson(mean, 200) + (rng.random(200) < 0.1) * rng.integers(0, 500, 200)
    edges = np.sort(rng.choice(201, 24, replace=False)).reshape(-1, 2)
    low, high = (edges.T * BLOCK - 7.0) / 2.0
    regions = PeakFreeRegions(low.copy(), high.copy(), np.arange(0, 13, 3))
    baseline = measure_baseline(spectrum, regions, 2.0, 7.0, variance_to_mean, loss)
    for node, node_edges in enumerate(edges.reshape(4, 3, 2)):
        kept = spectrum.block_sums[np.concatenate([np.arange(*pair) for pair in node_edges])].astype(float)
        for _ in range(7):
            kept = kept[kept <= outlier_limit(kept.mean(), variance_to_mean)]
        level = kept.mean() / BLOCK
        assert baseline.level[node] == pytest.approx(level / (1.0 - level * loss))
        assert baseline.variance[node] == pytest.approx(kept.sum() / (kept.size * BLOCK) ** 2)


@given(SEEDS, st.integers(1, 6))
def test_the_baseline_is_straight_between_nodes_and_level_beyond_them(seed, nodes):
    rng = np.random.default_rng(seed)
    baseline = Baseline(np.sort(rng.uniform(100, 900, nodes)), rng.random(nodes), rng.random(nodes))
    low, ions, variance = rng.uniform(0, 1000, 30), np.zeros(30), np.zeros(30)
    subtract_baseline(baseline, low, low + 10.0, np.zeros(30, np.uint8), ions, variance)
    weights = np.array([10.0 * np.interp(low + 5.0, baseline.position, row) for row in np.eye(nodes)])
    np.testing.assert_allclose(ions, -baseline.level @ weights)
    np.testing.assert_allclose(variance, baseline.variance @ weights**2)
