"""What the search for unlisted ions takes away, against the simulator's truth and plain arithmetic."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.extract.ion_pattern import build_pattern
from ptrstream.extract.tof._kernels.sums import sum_blocks
from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.unlisted.listed_model import (
    MODEL_MARGIN_FWHM,
    ExtractionModel,
    _draw_and_subtract,
    subtract_listed_ions,
)
from ptrstream.extract.unlisted.residual_peaks import SAME_PEAK_FWHM, is_explained
from ptrstream.model import Peak
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import scenario

PLAIN_SUM = Peak("m90", 90.0, low=89.5, high=90.5, summed=True)


@functools.cache
def fitted():
    instrument = Instrument(scenario())
    spectra = [instrument.measure(seq)[0] for seq in range(20)]
    extractor = TofExtractor(Config(), (*instrument.setup.peaks, PLAIN_SUM), (), spectra[0])
    for spectrum in spectra:
        extractor.extract(spectrum)
    total = CorrectedSpectrum.empty(spectra[0].samples.size)
    total.ions[:] = sum(one.samples[: total.ions.size] * one.ions_per_unit for one in spectra)
    sum_blocks(total.ions, 1.0, total.block_sums)
    return total, extractor.last_spectrum()[2], ExtractionModel(*extractor.fitted())


def whole(total):
    return np.array([[0, total.bad_bits.size * BLOCK]])


def test_a_listed_peak_is_drawn_where_and_as_large_as_it_was_simulated():
    total, axis, extraction = fitted()
    _, model, net = subtract_listed_ions(total, axis, extraction, whole(total))
    centre = axis.index(59.04914)
    fwhm = extraction.peak_model.width.fwhm(np.array([centre - axis.b]))[0]
    near = np.arange(round(centre - 3 * fwhm), round(centre + 3 * fwhm))
    seen, drawn = total.ions[near], model.ions[near]
    assert drawn.sum() == pytest.approx(seen.sum(), rel=0.02)
    assert np.average(near, weights=drawn) == pytest.approx(np.average(near, weights=seen), abs=0.03 * fwhm)
    assert np.abs(net.ions[near]).max() < 0.06 * seen.max()


@given(st.lists(st.floats(0, 1), min_size=2, max_size=12), st.floats(-25, 25))
def test_ranges_hold_what_the_whole_spectrum_has_there(places, widths):
    total, axis, extraction = fitted()
    size, widest = total.ions.size, extraction.peak_model.fwhm_grid.max()
    beside = round(axis.index(59.04914) + widths * widest)
    edges = np.unique([0, beside, beside + 3, *(round(place * size) for place in places), size])
    ranges = edges[: edges.size // 2 * 2].reshape(-1, 2)
    _, model, net = subtract_listed_ions(total, axis, extraction, whole(total))
    _, part_model, part_net = subtract_listed_ions(total, axis, extraction, ranges)
    for first, stop in ranges.tolist():
        np.testing.assert_array_equal(part_net.ions[first:stop], net.ions[first:stop])
        low, high = (
            MODEL_MARGIN_FWHM * extraction.peak_model.width.fwhm(np.array([first, stop]) - axis.b)
        ).astype(int)
        around = slice(max(first - low, 0), stop + high)
        np.testing.assert_array_equal(part_model.ions[around], model.ions[around])


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=8), st.lists(st.floats(89, 91), max_size=4))
def test_a_peak_is_explained_by_a_listed_ion_or_a_plain_sum_and_by_nothing_else(widths, masses):
    _, axis, extraction = fitted()
    acetone, fwhm = axis.index(59.04914), 7.0
    centre = np.sort([*(acetone + fwhm * np.array(widths)), *axis.index(np.array(masses))])
    apart, mz = np.abs(centre - acetone) / fwhm, axis.mz(centre)
    clear = (np.abs(apart - SAME_PEAK_FWHM) > 0.01) & (np.abs(np.abs(mz - 90.0) - 0.5) > 1e-6)
    expected = (apart < SAME_PEAK_FWHM) | (np.abs(mz - 90.0) < 0.5)
    found = is_explained(centre, np.full(centre.size, fwhm), axis, extraction)
    np.testing.assert_array_equal(found[clear], expected[clear])


def test_a_list_whose_masses_are_all_whole_numbers_explains_its_peaks():
    _, axis, extraction = fitted()
    extraction = extraction._replace(pattern=build_pattern([Peak("m59", 59), Peak("m79", 79)], ()))
    centre = axis.index(np.array([59.0, 69.0]))
    assert is_explained(centre, np.full(2, 7.0), axis, extraction).tolist() == [True, False]


@pytest.mark.parametrize("fwhm", [1.5, 6.0, 25.0])
def test_lines_are_drawn_as_differences_of_the_cumulative_shape_up_to_either_end(fwhm):
    rng, length = np.random.default_rng(6), 2048
    ions = rng.poisson(50.0, length).astype(np.float32)
    areas, line_peak, abundance = (
        np.array([2e5, 5e4], np.float32),
        rng.integers(2, size=8),
        rng.uniform(0.1, 1, 8),
    )
    centre = np.array([0.7, *rng.uniform(0, length, 6), length - 1.2])
    cumulative = np.cumsum([0.0, *rng.dirichlet(np.ones(KNOTS.size - 1))])
    u = (np.arange(length + 1)[:, None] - 0.5 - centre) / fwhm
    expected = np.diff(np.interp(u, KNOTS, cumulative), axis=0) @ (areas[line_peak] * abundance)

    model, residual = np.full((2, length), np.nan, np.float32)
    lines, grid = (areas, line_peak, centre**2, abundance), np.full(3, fwhm)
    ions.flags.writeable = False
    firsts, stops = np.array([[0.0], [length]])
    _draw_and_subtract(ions, firsts, stops, lines, (1.0, 0.0, 0.5), grid, cumulative, 1.0, model, residual)
    # The last thousandth of the last sample is not drawn.
    np.testing.assert_allclose(model, expected, rtol=2e-3, atol=0.05)
    np.testing.assert_array_equal(residual, ions - model)
