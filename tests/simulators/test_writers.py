"""A file that the simulator writes reads back the same, both when it is complete and while it grows."""

import json
import subprocess
import sys
from dataclasses import fields, replace

import h5py
import numpy as np
import pytest

from ptrstream.formats.files import find_files, open_file
from ptrstream.model import ConfigError, Flag, InputError, MassAxis, Spectrum
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario
from ptrstream_sim.writers import write_file, write_folder, writer_for

LAYOUTS = ["tofdaq", "ionitof"]
SMALL = {"samples": 20_000, "sample_interval_ns": 1.0}


def simulated(spectra=12, detector=None, **settings):
    scenario = Scenario(
        spectra=spectra,
        detector={**SMALL, **(detector or {})},
        axis={"a": 2000, "b": -300, **settings.pop("axis", {})},
        source={"cps": 2e5},
        ions=[{"ion": "C3H7O+", "ppb": 900, "k": 3.1}, {"name": "größe", "mz": 77.25, "cps": 900}],
        transmission=[(21, 0.3), (59, 0.7), (99, 1.0)],
        valves=[{"mode": "zero", "start_s": 2, "duration_s": 3}],
        **settings,
    )
    return [spectrum for spectrum, _ in Instrument(scenario).run()]


def read(*paths):
    spectra = []
    for path in find_files(paths):
        with open_file(path) as file:
            spectra.extend(file)
    return spectra


def assert_same(found, wanted, but=()):
    assert len(found) == len(wanted)
    for one, other in zip(found, wanted, strict=True):
        assert np.array_equal(one.samples, other.samples)
        np.testing.assert_equal(dict(one.channels), dict(other.channels))
        for name in {field.name for field in fields(Spectrum)} - {"run", "samples", "channels", *but}:
            assert getattr(one, name) == getattr(other, name), name


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"duration_s": 0.1, "detector": {"ions_per_unit": 0.125, "pulse_spread": 0.4, "period_us": 33}},
        {"axis": {"exponent": 0.4993, "stored_error_ppm": 80}},
        {"axis": {"stored": False}, "stored": {"peaks": False, "reactor": False, "detector": False}},
    ],
)
def test_tofdaq_loses_nothing(tmp_path, settings):
    spectra = simulated(**settings)
    spectra[3] = replace(spectra[3], flags=Flag.SATURATED)
    assert write_file(tmp_path / "a.h5", spectra) == 12
    assert_same(read(tmp_path), spectra)


@pytest.mark.parametrize("detector", ["adc", "tdc"])
@pytest.mark.parametrize("duration_s", [1.0, 0.3])
def test_ionitof_keeps_ions_times_and_settings(tmp_path, detector, duration_s):
    spectra = simulated(detector={"kind": detector}, duration_s=duration_s)
    write_file(tmp_path / "a.h5", spectra, "ionitof")
    for found, wanted in zip(read(tmp_path), spectra, strict=True):
        np.testing.assert_allclose(found.samples * found.ions_per_unit, wanted.samples, rtol=3e-7)
        assert (found.time_ns, found.axis, found.extractions) == (
            wanted.time_ns,
            wanted.axis,
            wanted.extractions,
        )
        assert found.duration_s == duration_s
        assert found.channels.items() >= wanted.channels.items()
        without_k = tuple(replace(peak, k=None) for peak in wanted.setup.peaks)
        assert found.setup == replace(
            wanted.setup, peaks=without_k, detector="tdc" if detector == "tdc" else None
        )


def test_an_ionitof_file_replays_exactly(tmp_path):
    write_file(tmp_path / "a.h5", simulated(detector={"kind": "tdc"}, duration_s=0.3), "ionitof")
    write_file(tmp_path / "b.h5", read(tmp_path / "a.h5"), "ionitof")
    assert_same(read(tmp_path / "b.h5"), read(tmp_path / "a.h5"))


@pytest.mark.parametrize("name", ["ionicon-culture-1", "ionicon-culture-2", "ionicon-breath", "tofdaq-cims"])
def test_a_real_file_replays_exactly(tmp_path, real_data, name):
    original = read(real_data / f"{name}.h5")
    write_folder(tmp_path, original)
    assert_same(read(tmp_path), original)


def test_a_trimmed_spectrum_keeps_its_ranges_and_its_unknown_scale(tmp_path):
    whole = simulated(3)
    setup = replace(whole[0].setup, recorded=((8000, 9000), (15_000, 20_000)), scale_known=False)
    for spectrum in whole:
        spectrum.samples[:8000] = spectrum.samples[9000:15_000] = 0
    trimmed = [replace(spectrum, setup=setup, flags=Flag.TIME_ZONE_ASSUMED) for spectrum in whole]
    write_file(tmp_path / "a.h5", trimmed)
    assert_same(read(tmp_path), trimmed)
    with pytest.raises(ConfigError, match="trimmed"):
        write_file(tmp_path / "b.h5", trimmed, "ionitof")
    assert not (tmp_path / "b.h5").exists()


def test_corrected_spectra_are_not_offered_for_a_second_correction(tmp_path):
    (spectrum,) = simulated(1, detector={"kind": "tdc"})
    write_file(
        tmp_path / "a.h5", [replace(spectrum, setup=replace(spectrum.setup, dead_time_corrected=True))]
    )
    assert read(tmp_path)[0].setup.detector == "adc"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_name_that_is_no_formula_gains_one_in_the_table(tmp_path, layout):
    scenario = Scenario(spectra=1, ions=[{"name": "acetone", "ion": "C3H7O+", "ppb": 1}])
    write_file(tmp_path / "a.h5", [Instrument(scenario).measure(0)[0]], layout)
    peak = read(tmp_path)[0].setup.peaks[-1]
    assert (peak.name, peak.ion) == ("acetone C3H7O+", "C3H7O+")


def test_a_tofdaq_file_is_laid_out_as_the_vendors(tmp_path):
    spectra = simulated(detector={"ions_per_unit": 0.5})
    write_file(tmp_path / "a.h5", spectra)
    assert (tmp_path / "a.h5").read_bytes()[8] == 0  # the superblock's version
    with h5py.File(tmp_path / "a.h5") as file:
        data, full = file["FullSpectra/TofData"], file["FullSpectra"].attrs
        assert (data.shape, data.chunks) == ((2, 10, 1, 20_000), (1, 1, 1, 20_000))
        assert (data.compression, data.compression_opts, data.id.get_num_chunks()) == ("gzip", 4, 12)
        ions = data[1, 1, 0] * full["SampleInterval"] * 1e9 / full["Single Ion Signal"]
        assert ions == pytest.approx(spectra[11].samples * 0.5)
        assert file["TimingData/BufTimes"][1].tolist() == [10, 11, *[0] * 8]
        assert file["TimingData"].attrs["AcquisitionTimeZero"] == (1_717_243_200 + 11_644_473_600) * 10**7
        assert file.attrs["NbrWrites"] == 1
        assert b"T-Drift[\xb0C]" in file["AddTraces/PTR-Reaction/TwInfo"][()].tolist()


READER = """
import sys
from ptrstream.formats.files import open_file
for _ in sys.stdin:
    with open_file(sys.argv[1]) as file:
        print([float(spectrum.samples.sum()) for spectrum in file], flush=True)
"""


@pytest.mark.parametrize("layout", LAYOUTS)
def test_another_process_reads_each_spectrum_of_an_open_file(tmp_path, layout):
    spectra, path = simulated(), tmp_path / "a.h5"
    sums = [float(spectrum.samples.sum()) for spectrum in spectra]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", READER, path], **pipes) as reader,
        writer_for(layout)(path, spectra[0]) as writer,
    ):
        for count, spectrum in enumerate(spectra, start=1):
            writer.append(spectrum)
            print(file=reader.stdin, flush=True)
            assert json.loads(reader.stdout.readline()) == sums[:count]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_is_never_overwritten(tmp_path, layout):
    (tmp_path / "a.h5").write_bytes(b"precious")
    with pytest.raises(FileExistsError):
        write_file(tmp_path / "a.h5", simulated(1), layout)
    assert (tmp_path / "a.h5").read_bytes() == b"precious"


def test_a_folder_rolls_over_into_dated_subfolders(tmp_path):
    spectra = simulated(5, start="2024-12-31T23:59:57Z")
    assert write_folder(tmp_path, spectra, spectra_per_file=2) == 5
    assert_same(read(tmp_path), spectra, but=["seq"])
    write_folder(tmp_path, spectra[:1])
    assert [path.relative_to(tmp_path).as_posix() for path in find_files([tmp_path])] == [
        "2024-12-31/2024-12-31_23h59m57s.h5",
        "2024-12-31/2024-12-31_23h59m57s_002.h5",
        "2024-12-31/2024-12-31_23h59m59s.h5",
        "2025-01-01/2025-01-01_00h00m01s.h5",
    ]


def test_a_change_that_a_file_cannot_hold_begins_the_next(tmp_path):
    spectra = simulated(4)
    spectra[2:] = [replace(spectrum, samples=spectrum.samples[:9000]) for spectrum in spectra[2:]]
    write_folder(tmp_path, spectra)
    assert_same(read(tmp_path), spectra, but=["seq"])
    with pytest.raises(InputError, match="spectrum 2: its length differs"):
        write_file(tmp_path / "a.h5", spectra)


@pytest.mark.parametrize(("layout", "files"), [("tofdaq", 2), ("ionitof", 1)])
def test_a_calibration_that_keeps_changing_does_not_make_a_file_each_time(tmp_path, layout, files):
    spectra = [replace(spectrum, axis=MassAxis(2000 + spectrum.seq / 64, -300)) for spectrum in simulated()]
    write_folder(tmp_path, spectra, layout)
    assert [spectrum.axis for spectrum in read(tmp_path)] == [spectrum.axis for spectrum in spectra]
    assert len(find_files([tmp_path])) == files
