"""What the search for unlisted ions takes away, against the simulator's truth and plain arithmetic."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.extract.ion_pattern import build_pattern
from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum, sum_blocks
from ptrstream.extract.tof.extractor import TofExtractor
from ptrstream.extract.unlisted.listed_model import BEYOND_WIDTHS, Known, take_listed
from ptrstream.extract.unlisted.residual_peaks import SAME_PEAK, is_explained
from ptrstream.model import Peak
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import scenario

PLAIN_SUM = Peak("m90", 90.0, low=89.5, high=90.5, summed=True)


@functools.cache
def learnt():
    instrument = Instrument(scenario())
    spectra = [instrument.measure(seq)[0] for seq in range(20)]
    extractor = TofExtractor(Config(), (*instrument.setup.peaks, PLAIN_SUM), (), spectra[0])
    for spectrum in spectra:
        extractor.extract(spectrum)
    total = CorrectedSpectrum.empty(spectra[0].samples.size)
    total.ions[:] = sum(one.samples[: total.ions.size] * one.ions_per_unit for one in spectra)
    sum_blocks(total.ions, 1.0, total.block_sums)
    return total, extractor.last_spectrum()[2], Known(*extractor.learnt())


def whole(total):
    return np.array([[0, total.marks.size * BLOCK]])


def test_a_listed_peak_is_drawn_where_and_as_large_as_it_was_simulated():
    total, axis, known = learnt()
    _, model, net = take_listed(total, axis, known, whole(total))
    centre = axis.index(59.04914)
    fwhm = known.lesson.width.fwhm(np.array([centre - axis.b]))[0]
    near = np.arange(round(centre - 3 * fwhm), round(centre + 3 * fwhm))
    seen, drawn = total.ions[near], model.ions[near]
    assert drawn.sum() == pytest.approx(seen.sum(), rel=0.02)
    assert np.average(near, weights=drawn) == pytest.approx(np.average(near, weights=seen), abs=0.03 * fwhm)
    assert np.abs(net.ions[near]).max() < 0.06 * seen.max()


@given(st.lists(st.floats(0, 1), min_size=2, max_size=12), st.floats(-25, 25))
def test_stretches_hold_what_the_whole_spectrum_has_there(places, widths):
    total, axis, known = learnt()
    size, widest = total.ions.size, known.lesson.fwhm_grid.max()
    beside = round(axis.index(59.04914) + widths * widest)
    edges = np.unique([0, beside, beside + 3, *(round(place * size) for place in places), size])
    stretches = edges[: edges.size // 2 * 2].reshape(-1, 2)
    _, model, net = take_listed(total, axis, known, whole(total))
    _, part_model, part_net = take_listed(total, axis, known, stretches)
    for first, stop in stretches.tolist():
        np.testing.assert_array_equal(part_net.ions[first:stop], net.ions[first:stop])
        low, high = (BEYOND_WIDTHS * known.lesson.width.fwhm(np.array([first, stop]) - axis.b)).astype(int)
        around = slice(max(first - low, 0), stop + high)
        np.testing.assert_array_equal(part_model.ions[around], model.ions[around])


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=8), st.lists(st.floats(89, 91), max_size=4))
def test_a_peak_is_explained_by_a_listed_ion_or_a_plain_sum_and_by_nothing_else(widths, masses):
    _, axis, known = learnt()
    acetone, fwhm = axis.index(59.04914), 7.0
    centre = np.sort([*(acetone + fwhm * np.array(widths)), *axis.index(np.array(masses))])
    apart, mz = np.abs(centre - acetone) / fwhm, axis.mz(centre)
    clear = (np.abs(apart - SAME_PEAK) > 0.01) & (np.abs(np.abs(mz - 90.0) - 0.5) > 1e-6)
    expected = (apart < SAME_PEAK) | (np.abs(mz - 90.0) < 0.5)
    found = is_explained(centre, np.full(centre.size, fwhm), axis, known)
    np.testing.assert_array_equal(found[clear], expected[clear])


def test_a_list_whose_masses_are_all_whole_numbers_explains_its_peaks():
    _, axis, known = learnt()
    known = known._replace(pattern=build_pattern([Peak("m59", 59), Peak("m79", 79)], ()))
    centre = axis.index(np.array([59.0, 69.0]))
    assert is_explained(centre, np.full(2, 7.0), axis, known).tolist() == [True, False]
