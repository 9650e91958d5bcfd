import contextlib
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pytest

from ptrstream.formats.files import open_file
from ptrstream.model import Flag, InputError, MassAxis, Reagent
from tests.support.instrument_files import LENGTH, START_S, A, B, TofDaq, latin1, samples_of

INDEX = np.arange(LENGTH)


@pytest.fixture
def path(tmp_path):
    with TofDaq(tmp_path / "run.h5") as writer:
        writer.append(5)
    return tmp_path / "run.h5"


@contextlib.contextmanager
def edit(path, *stripped):
    with h5py.File(path, "r+") as file:
        for group in stripped:
            file[group].attrs.clear()
        yield file


def read(path, **options):
    with open_file(path, **options) as file:
        return list(file)


def test_a_plain_file(path):
    with open_file(path) as file:
        last = list(file)[-1]
        assert (file.layout, len(file), file.start_ns, file.notes) == ("tofdaq", 5, START_S * 10**9, ())
        assert last.setup is file.setup
    assert (last.run, last.seq, last.time_ns) == ("run", 4, (START_S + 4) * 10**9)
    assert (last.duration_s, last.extractions, last.ions_per_unit) == (1, 20_000, 0.25)
    assert (last.axis, last.flags, last.setup.detector) == (MassAxis(A, B), 0, None)
    assert last.channels[dict(last.setup.reactor_channels)["temperature_c"]] == 60


@pytest.mark.parametrize(
    ("hardware", "detector"),
    [("Cronologic HPTDC8-PCI", "tdc"), ("Acqiris AP240", "adc"), ("Cronologic Ndigo5G", "adc"), ("?", None)],
)
def test_the_detector_is_reported_from_the_card(path, hardware, detector):
    with edit(path) as file:
        file.attrs["DAQ Hardware"] = hardware
    assert read(path)[0].setup.detector == detector


def test_blocks_and_memories_multiply_the_extractions(path):
    with edit(path) as file:
        file.attrs.update({"NbrBlocks": 2, "NbrMemories": 3})
    assert (read(path)[0].extractions, read(path)[0].duration_s) == (120_000, 6)


def test_segments_that_share_a_block_do_not_lengthen_it(tmp_path):
    with TofDaq(tmp_path / "a.h5", segments=2) as writer:
        writer.append()
        writer.file.attrs["NbrWaveforms"] = 20_000
        writer.file["TimingData"].attrs["BlockPeriod"] = 10**9
    assert read(tmp_path / "a.h5")[0].duration_s == 1


def test_saturation_marks_only_its_spectrum(path):
    with edit(path) as file:
        file.create_dataset("FullSpectra/SaturationWarning", (2, 3), "u1", chunks=(1, 1))[1, 0] = 1
    assert [s.flags for s in read(path)] == [0, 0, 0, Flag.SATURATED, 0]


@pytest.mark.parametrize(
    ("stamp", "zone", "utc_hour", "assumed"),
    [
        ("2019-07-02T11:18:57+03:00", "Europe/Paris", 8, False),
        ("02/07/2019 11:18:57", "Europe/Paris", 9, False),
        ("02/07/2019 11:18:57", None, 11, True),
    ],
)
def test_the_log_gives_the_time_where_attributes_are_gone(path, stamp, zone, utc_hour, assumed):
    with edit(path, "TimingData") as file:
        file["AcquisitionLog/Log"] = np.array([(0, stamp)], [("timestamp", "f8"), ("timestring", "S26")])
    with open_file(path, timezone=zone and ZoneInfo(zone)) as file:
        first = next(iter(file))
        assert any("instrument.timezone" in note for note in file.notes) == assumed
    assert first.time_ns == int(datetime(2019, 7, 2, utc_hour, 18, 57, tzinfo=UTC).timestamp()) * 10**9
    assert (first.duration_s, bool(first.flags & Flag.TIME_ZONE_ASSUMED)) == (1, assumed)


def test_a_file_without_any_start_time_is_refused(path):
    with edit(path, "TimingData"):
        pass
    with pytest.raises(InputError, match=r"run\.h5: no start time"):
        read(path)


@pytest.mark.parametrize(
    ("changes", "axis"),
    [
        ({"MassCalibMode": 2, "MassCalibration p3": 0.499}, MassAxis(A, B, 0.499)),
        ({"MassCalibration p1": 4.45e-308}, None),
        ({"MassCalibration p2": np.nan}, None),
        ({"MassCalibMode": 4}, None),
    ],
)
def test_stored_calibrations(path, changes, axis):
    with edit(path) as file:
        file["FullSpectra"].attrs.update(changes)
    assert read(path)[0].axis == axis


def test_a_calibration_per_write(path):
    with edit(path, "FullSpectra") as file:
        file["FullSpectra/MassCalibration"] = [[A, B], [A + 1, B]]
    assert [s.axis.a for s in read(path)] == [A, A, A, A + 1, A + 1]


def test_other_modes_are_fitted_to_the_stored_masses(path):
    with edit(path) as file:
        file["FullSpectra"].attrs["MassCalibMode"] = 3
        file["FullSpectra/MassAxis"] = (np.maximum(INDEX - 20, 0) / 30) ** (1 / 0.498)
    axis = read(path)[0].axis
    assert (axis.a, axis.b, axis.exponent) == pytest.approx((30, 20, 0.498))


@pytest.mark.parametrize("ranges", [((50, 150), (700, 1000)), ((300, 700),), ((0, 399), (400, 401))], ids=str)
def test_trimmed_samples_return_to_their_true_index(path, ranges):
    kept = np.concatenate([np.arange(*span) for span in ranges])
    with edit(path, "FullSpectra") as file:
        file["FullSpectra/MassCalibration"] = [[A, B]] * 2
        file["FullSpectra/MassAxis"] = (((kept - B) / A) ** 2).astype("f4")
    spectrum = read(path)[1]
    assert (spectrum.setup.recorded, spectrum.setup.scale_known) == (ranges, False)
    assert np.array_equal(spectrum.samples[kept], samples_of(1))
    assert spectrum.samples.sum() == samples_of(1).sum()


def test_a_trimmed_copy_without_a_calibration_keeps_its_masses(path):
    mz = ((np.r_[500:600, 900:1200] - B) / A) ** 2
    with edit(path, "FullSpectra") as file:
        file["FullSpectra/MassAxis"] = mz
    spectrum = read(path)[0]
    assert spectrum.setup.recorded == ((0, 100), (400, 700))
    assert spectrum.axis.mz(699.0) == pytest.approx(mz[-1])


def test_a_recalibration_does_not_pass_for_a_cut(path):
    with edit(path) as file:
        file["FullSpectra/MassAxis"] = ((INDEX - B + 5) / A) ** 2
    assert read(path)[0].setup.recorded is None


def test_channel_names(path):
    with edit(path) as file:
        file["A/B/TwInfo"] = latin1(["Udrift[V]", "ERR", "ERR", "ERR", "", "T [°C]"])
        file["A/B/TwData"] = np.arange(12).reshape(2, 6)
        file["PTR-Concentration/TwInfo"], file["PTR-Concentration/TwData"] = ["59[ppb]"], np.ones((2, 3, 1))
        file["Odd/TwInfo"], file["Odd/TwData"] = ["one name"], np.ones((2, 3, 2))
        file["Short/TwInfo"], file["Short/TwData"] = ["µ[]"], np.ones((1, 3, 1))
    with open_file(path) as file:
        channels = dict(next(file.spectra(3)).channels)
        assert ["Odd" in note for note in file.notes] == [True]
    assert np.isnan(channels.pop("µ[]"))
    assert channels["Udrift[V]"] == 603
    assert list(channels.items())[5:] == [
        ("B/Udrift[V]", 6),
        ("ERR", 7),
        ("B/ERR", 8),
        ("B#2/ERR", 9),
        ("T [°C]", 11),
    ]


def test_units_overrule_the_order_of_the_reaction_group(path):
    with edit(path) as file:
        del file["AddTraces/PTR-Reaction/TwInfo"]
        file["AddTraces/PTR-Reaction/TwInfo"] = latin1(["T[°C]", "p[Torr]", "U[V]", "E/N[Td]", "x[]"])
    assert dict(read(path)[0].setup.reactor_channels) == {
        "voltage_v": "U[V]",
        "temperature_c": "T[°C]",
        "e_n_td": "E/N[Td]",
    }


def test_the_reagent_setting_follows_its_channel(path):
    with edit(path) as file:
        file["PTR-PrimaryIonSettings/Data"] = [[21.02, 31, 0], [500, 270, 0], [39.03, 0, 0], [250, 0, 0]]
        file["AddTraces/PTR-Reaction/TwData"][:, :, 4] = [[0, 0, 1], [1, 2, 0]]
    setups = [s.setup for s in read(path)]
    assert setups[0].reagents == (Reagent(21.02, 500), Reagent(39.03, 250))
    assert setups[2].reagents == (Reagent(31, 270),)
    assert setups[4].reagents == ()
    assert setups[0] is setups[1] and setups[2] is setups[3]


def test_the_peak_table_takes_k_and_multiplier_from_ionicons(path):
    with edit(path) as file:
        rows = [("(C3H6O)H+", 59.049, 59.0, 59.1), ("b", 60.05, 60.0, 60.1), ("", 0, 0, 0)]
        file["PeakData/PeakTable"] = np.array(rows, "S20,f4,f4,f4")
        file["PTR-Peaktable/Data"] = [[0], [59.0], [59.049], [59.1], [1.5], [3.25]]
    peaks = read(path)[0].setup.peaks
    assert [(p.ion, p.k, p.multiplier) for p in peaks] == [("C3H7O+", 3.25, 1.5), (None, None, 1)]


def test_window_sums_of_the_untouched_file_equal_the_vendors(real_data):
    spectra = read(real_data / "tofdaq-cims.h5")
    with h5py.File(real_data / "tofdaq-cims.h5", "r") as file:
        vendor = file["PeakData/PeakData"][()].reshape(36, -1)[:32]
        mz = file["FullSpectra/MassAxis"][()]
    first = spectra[0]
    assert (len(spectra), first.setup.detector, first.setup.polarity) == (32, "adc", -1)
    assert np.allclose(first.axis.mz(np.arange(len(mz), dtype=float)), mz, rtol=2e-7, atol=0)
    assert first.duration_s == 1.000064
    assert first.time_ns // 10**9 - datetime(2021, 6, 14, 7, 52, 49, tzinfo=UTC).timestamp() in (0, 1)
    assert len(first.channels) == 253 and first.channels["TOF controller temp monitor [°C]"] == 39.812
    # TofDaq sums from the sample nearest to one limit to that nearest to the other.
    windows = [
        (round(first.axis.index(p.low)), round(first.axis.index(p.high)) + 1) for p in first.setup.peaks
    ]
    sums = np.array([[s.samples[low:high].sum(dtype=float) for low, high in windows] for s in spectra])
    assert np.allclose(sums * first.ions_per_unit / first.extractions, vendor, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("name", "count"), [("breath", 50), ("culture-1", 54), ("culture-2", 51)])
def test_the_trimmed_ionicon_files(real_data, name, count):
    spectra = read(real_data / f"ionicon-{name}.h5")
    with h5py.File(real_data / f"ionicon-{name}.h5", "r") as file:
        mz, stored = file["FullSpectra/MassAxis"][()], file["FullSpectra/TofData"][1, 2, 0]
        voltage_v = file["AddTraces/PTR-Reaction/TwData"][1, 2, 0]
    spectrum, setup = spectra[12], spectra[12].setup
    kept = np.concatenate([np.arange(*span) for span in setup.recorded])
    assert len(spectra) == count
    assert np.allclose(spectrum.axis.mz(kept.astype(float)), mz, rtol=2e-7, atol=0)
    assert np.allclose(spectrum.samples[kept], stored, rtol=1e-7)
    assert (setup.scale_known, setup.detector, len(setup.peaks)) == (False, "adc", 324)
    assert setup.reagents == (Reagent(pytest.approx(21.022), 500),)
    assert setup.transmission[0] == pytest.approx((21, 0.0076)) and len(setup.transmission) == 7
    assert spectrum.channels[dict(setup.reactor_channels)["voltage_v"]] == voltage_v
    assert not any("ppb" in channel for channel in spectrum.channels)


def test_the_file_without_spectra_is_refused(real_data):
    with pytest.raises(InputError, match=r"^[^\n]*no-spectra\.h5: no full spectra were recorded[^\n]*$"):
        open_file(real_data / "tofdaq-no-spectra.h5")
