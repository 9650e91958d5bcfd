import h5py
import numpy as np
import pytest

from ptrstream.formats.files import open_file
from ptrstream.model import MassAxis, Reagent
from tests.support.instrument_files import START_S, A, B, IoniTof, latin1, samples_of

EXTRACTIONS, DURATION_S = 10_000, 0.5
BINS = np.array([50, 100, 150, 200, 250, 300])
MODERATE = np.array([40.0, 70, 90, 150, 3_000, 9_000])


@pytest.fixture
def path(tmp_path):
    with IoniTof(tmp_path / "run.h5") as writer:
        writer.append(3)
    return tmp_path / "run.h5"


def counted(ions):
    """A TDC sees one ion in each extraction that holds any (Poisson)."""
    return np.rint(EXTRACTIONS * (1 - np.exp(-ions / EXTRACTIONS)))


def settle(path, stored, traces_cps):
    """The first spectrum and the notes of a file with `stored` in six one-bin peaks."""
    with h5py.File(path, "r+") as file:
        del file["TRACEdata"]
        samples = np.zeros(400)
        samples[BINS] = stored
        file["SPECdata/Intensities"][0] = samples
        if traces_cps is not None:
            edges = [(((BINS + shift - B) / A) ** 2).astype(str) for shift in (0, -5, 5)]
            file["TRACEdata/TraceInfo"] = latin1([BINS.astype(str)] * 2 + edges)
            file["TRACEdata/TraceRaw"] = [traces_cps] * 3
    with open_file(path) as file:
        return next(iter(file)), file.notes


def test_a_plain_file(path):
    with open_file(path) as file:
        last = list(file)[-1]
        assert (file.layout, len(file), file.start_ns) == ("ionitof", 3, START_S * 10**9)
    assert (last.time_ns, last.duration_s, last.extractions) == ((START_S + 1) * 10**9, 0.5, 10_000)
    assert np.array_equal(last.samples * last.ions_per_unit, samples_of(2))
    assert last.axis == MassAxis(A, B + 2)
    assert (last.setup.sample_interval_s, last.setup.dead_time_s) == (2e-10, 4e-9)
    assert last.channels["T_Act[°C]"] == 60 and last.channels["PrimionIdx[]"] == 0
    assert [name for _, name in last.setup.reactor_channels] == list(last.channels)[:4]
    assert [(peak.name, peak.mz, peak.high) for peak in last.setup.peaks] == [("all", 0.6, 1000)]


@pytest.mark.parametrize(
    "ions_per_unit", [DURATION_S, 1, EXTRACTIONS], ids=["cps", "counts", "per-extraction"]
)
@pytest.mark.parametrize("ions", [MODERATE, np.full(6, 9_000.0)], ids=["mixed", "all-strong"])
def test_raw_spectra_under_corrected_traces(path, ions_per_unit, ions):
    first, notes = settle(path, counted(ions) / ions_per_unit, ions / DURATION_S)
    assert (first.ions_per_unit, first.setup.scale_known, notes) == (ions_per_unit, True, ())
    assert (first.setup.detector, first.setup.dead_time_corrected) == ("tdc", False)


@pytest.mark.parametrize("ions", [MODERATE + 0.3, MODERATE * 5], ids=["fractions", "more-than-a-counter-can"])
def test_corrected_spectra_are_not_corrected_again(path, ions):
    first, _ = settle(path, ions / DURATION_S, ions / DURATION_S)
    assert (first.ions_per_unit, first.setup.dead_time_corrected) == (DURATION_S, True)


def test_a_peak_that_fills_the_counter_shows_raw_spectra(path):
    stored = counted(MODERATE * 8) / DURATION_S
    first, _ = settle(path, stored, stored)
    assert (first.setup.detector, first.setup.dead_time_corrected) == ("tdc", False)


def test_without_evidence_the_user_decides(path):
    first, notes = settle(path, MODERATE / DURATION_S, MODERATE / DURATION_S)
    assert (first.setup.detector, first.setup.dead_time_corrected) == (None, False)
    assert ["instrument.detector" in note for note in notes] == [True]


def test_an_unheard_of_unit_is_taken_from_the_traces(path):
    first, notes = settle(path, MODERATE / 7, MODERATE / DURATION_S)
    assert first.ions_per_unit == pytest.approx(7)
    assert "TraceRaw" in notes[0]


@pytest.mark.parametrize(
    ("stored", "ions_per_unit", "known"),
    [([1, 2, 3, 4, 5, 6], 1, True), ([2, 4, 6, 8, 10, 12], 0.5, True), ([1.3, 2, 3, 4, 5, 6], 0.5, False)],
)
def test_without_traces_the_smallest_step_is_one_ion(path, stored, ions_per_unit, known):
    first, _ = settle(path, stored, None)
    assert (first.ions_per_unit, first.setup.scale_known) == (ions_per_unit, known)


def test_settings_follow_their_channels(path):
    with h5py.File(path, "r+") as file:
        file["PTR-PrimaryIons/Masses_Factors"] = [[[21.02, 0], [500, 0]], [[31, 0], [270, 0]]]
        file["PTR-Transmission/Masses_Factors"] = [[[79, 21], [1, 0.1]], [[21, 0], [0.2, 0]]]
        file["AddTraces/PTR-Reaction/Data"][:, 4:] = [[0, 0], [0, 1], [1, 1]]
    with open_file(path) as file:
        assert [(s.setup.reagents, s.setup.transmission) for s in file] == [
            ((Reagent(21.02, 500),), ((21, 0.1), (79, 1))),
            ((Reagent(21.02, 500),), ((21, 0.2),)),
            ((Reagent(31, 270),), ((21, 0.2),)),
        ]


def test_the_mapping_stands_in_for_a_missing_calibration(path):
    with h5py.File(path, "r+") as file:
        del file["CALdata/Spectrum"]
        file["CALdata/Mapping"] = [[25, 5 * A + B], [100, 10 * A + B], [0, 0]]
    with open_file(path) as file:
        axis = next(iter(file)).axis
    assert (axis.a, axis.b) == pytest.approx((A, B))


def test_rows_laid_out_ahead_are_no_spectra(path):
    with h5py.File(path, "r+") as file:
        file["SPECdata/Times"].resize(50, axis=0)
        file["SPECdata/Intensities"].resize(50, axis=0)
    with open_file(path) as file:
        assert len(file) == len(list(file)) == 3
