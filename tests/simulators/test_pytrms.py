"""The vendor's own package reads the simulator's file and payloads, and agrees with the truth."""

import json
import subprocess
import sys

import numpy as np
import pytest

from ptrstream_sim.writers import write_file
from ptrstream_sim.writers.ionicon_payload import settings_payload
from tests.support.ionicon_messages import payloads, simulated

# In a process of its own, because importing pytrms patches the logging module.
READER = """
import json, pathlib, sys
from pytrms.clients.mqtt import CalcConzInfo, _parse_fullcycle
from pytrms.readers import IoniTOFReader

def plain(cycle, tables):
    return {
        "times": list(cycle.timecycle),
        "cps": cycle.intensity.tolist(),
        "parameters": list(cycle.mass_cal.cal_pars),
        "calibrants": list(zip(cycle.mass_cal.masses, cycle.mass_cal.timebins)),
        "reaction": [(item.name, item.value) for item in cycle.add_data["PTR-Reaction"]],
        "tables": {name: [s.mass2value for s in tables(name)] for name in ("primary_ions", "transmission")},
    }

folder = pathlib.Path(sys.argv[1])
file = IoniTOFReader(folder / "a.h5")
settings = CalcConzInfo.load_json((folder / "settings").read_text("latin-1"))
print(json.dumps({
    "file": plain(list(file.iter_specdata())[-1], file.get_table),
    "stream": plain(_parse_fullcycle((folder / "cycle").read_bytes(), True), settings.tables.get),
    "attributes": [file.single_spec_duration_ms, file.timebin_width_ps, file.pulsing_period_ns],
    "first_time_s": file.time_of_meas.timestamp(),
    "created_s": file.time_of_file_creation.timestamp(),
    "traces": file.read_traces("raw").iloc[-1].to_dict(),
}, default=float))
"""
SPECTRA = simulated(3, {"kind": "adc"}, duration_s=0.5)


@pytest.fixture(scope="module")
def read_by_pytrms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pytrms")
    write_file(folder / "a.h5", SPECTRA, "ionitof")
    (folder / "cycle").write_bytes(payloads(SPECTRA)[-1])
    (folder / "settings").write_bytes(settings_payload(SPECTRA[0].setup))
    done = subprocess.run([sys.executable, "-c", READER, folder], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("form", ["file", "stream"])
def test_pytrms_reads_a_cycle_as_it_was_simulated(read_by_pytrms, form):
    found, wanted = read_by_pytrms[form], SPECTRA[-1]
    assert found["times"] == [3, 3, wanted.time_ns / 1e9 + 2_082_844_800, 1.0]
    np.testing.assert_allclose(found["cps"], wanted.samples * wanted.ions_per_unit / 0.5, 1e-6)
    assert found["parameters"] == [2000, -300]
    assert [index for _, index in found["calibrants"]] == [
        2000 * mz**0.5 - 300 for mz, _ in found["calibrants"]
    ]
    names, values = zip(*found["reaction"], strict=True)
    assert names == ("Udrift", "p-Drift", "T-Drift", "E/N", "PrimionIdx", "TransmissionIdx")
    assert values == pytest.approx([*(wanted.channels[n] for _, n in wanted.setup.reactor_channels), 0, 0])
    assert found["tables"] == {
        "primary_ions": [[[reagent.mz, reagent.factor] for reagent in wanted.setup.reagents]],
        "transmission": [[[21, 0.3], [59, 0.7], [99, 1.0]]],
    }


def test_the_files_attributes_and_traces(read_by_pytrms):
    last = SPECTRA[-1]
    assert read_by_pytrms["attributes"] == pytest.approx([500, 1000, 0.5e9 / last.extractions])
    assert read_by_pytrms["first_time_s"] == read_by_pytrms["created_s"] == SPECTRA[0].time_ns / 1e9
    centre = round(last.axis.index(59.049))
    acetone_cps = last.samples[centre - 8 : centre + 9].sum() * last.ions_per_unit / 0.5
    assert read_by_pytrms["traces"]["C3H7O+"] == pytest.approx(acetone_cps, rel=0.05)
