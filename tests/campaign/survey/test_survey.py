import random

import numpy as np
import pytest

from ptrstream.campaign.survey.attribution import assign_formulas
from ptrstream.campaign.survey.tof.axis import AxisCalibrator
from ptrstream.campaign.survey.tof.file import survey_spectra
from ptrstream.campaign.survey.unified import unify
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.cli import main
from ptrstream.config import Config
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import MassAxis
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, run, scenario
from tests.support.surveyed import made_up, record, rows_of, score

EXTRA = [
    {"ion": "C2H7S+", "cps": 4000},
    {"ion": "C6H5Cl2+", "cps": 2000},
    {"ion": "C6H19O3Si3+", "cps": 2000},
    {"ion": "C4H5O+", "cps": 500},
    # One width apart, and a nitrogen compound under the flank of acetone's 13C.
    {"ion": "C9H9O3+", "cps": 1000},
    {"ion": "C10H13O2+", "cps": 1000},
    {"ion": "C2H6NO+", "cps": 400},
    {"name": "puff", "ion": "C8H9O2+", "cps": 0},
]


def survey(*arguments):
    return main(["survey", *map(str, arguments)])


def assigned_peaks(scene):
    spectra = [spectrum for spectrum, _ in Instrument(scene).run()]
    sums = survey_spectra(lambda: spectra, Config())
    return assign_formulas(unify(sums), sums)


def uncommon_ions(count):
    draw, common, ions = random.Random(6), {peak.ion for peak in built_in_peaks()}, {}
    while len(ions) < count:
        carbon, oxygen, nitrogen = draw.randint(3, 15), draw.randint(0, 5), int(draw.random() < 0.2)
        hydrogen = 2 * (carbon - draw.randint(0, min(carbon - 1, 5))) + 3 + nitrogen
        ion = parse_ion(f"C{carbon}H{hydrogen}" + "N" * nitrogen + "O" * oxygen + "+")
        if ion.text not in common and ion.mz < 295:
            ions[ion.text] = {"ion": ion.text, "cps": 10 ** draw.uniform(1.5, 3.5)}
    return list(ions.values())


@pytest.fixture(scope="module")
def air(tmp_path_factory):
    folder = tmp_path_factory.mktemp("air")
    scene = scenario(
        AIR + EXTRA,
        spectra=24,
        detector={"kind": "tdc"},
        shape={"hump": 0.006},
        axis={"stored_error_ppm": 30_000, "drift_ppm_per_min": 300},
        plumes=[{"start_s": 17, "duration_s": 2, "shape": "square", "add": {"puff": 300}}],
    )
    counts = record(scene, folder, 2)
    assert survey(folder, "--out", folder / "list.csv") == 0
    return scene, counts, folder


def test_the_list_names_every_ion_and_nothing_else(air):
    scene, counts, folder = air
    rows = rows_of(folder / "list.csv")
    own = {row["ion"]: row for row in rows if not row["isotopologue_of"]}
    assert set(own) - {"H3O+", "H5O2+", "NO+", "O2+"} == {ion.ion for ion in scene.ions}
    assert score(scene, counts, rows).false == []
    assert all(abs(float(row["error_ppm"])) < 4 * float(row["precision_ppm"]) for row in own.values())
    assert own["C3H7O+"]["name"] == "acetone"
    # Its 13C is hidden under the 18O of acetone, so only its mass speaks for it.
    assert (own["C2H6NO+"]["name"], own["C2H6NO+"]["usually"]) == ("C2H6NO+", "acetamide")
    assert own["C8H9O2+"]["seen_in"] == "1"
    marked = {row["ion"]: row["isotopologue_of"] for row in rows}
    assert marked["C4[13C]H9+"] == "isoprene"
    assert marked["C2H7[34S]+"] == "dimethyl_sulfide"
    assert marked["H3[18O]+"] == "hydronium"


def test_the_engine_counts_each_isotopologue_once_with_that_list(air):
    scene, _, folder = air
    result = run(scene, peaks=read_peak_list(folder / "list.csv"))
    late = slice(4, None)
    assert result.column("C2H6NO+")[late].mean() == pytest.approx(400, rel=0.1)
    # Five carbons at 1.08% each.
    assert result.column("isoprene_13C")[late].mean() == pytest.approx(3000 * 0.054, rel=0.08)
    assert result.bias("isoprene", rows=late) == pytest.approx(0, abs=0.02)


def test_merging_keeps_what_the_user_has(air, tmp_path):
    own = tmp_path / "own.csv"
    lines = [
        "Compound;m/z;k;note",
        "Aceton µ;59,049;3,1;mine",
        "# gone",
        "absent;200,123;;-5",
        "m69;69;;=1+1",
    ]
    own.write_text("\n".join(lines), encoding="utf-8")
    before = read_peak_list(own)
    assert survey(air[2] / "part0.h5", "--out", own, "--merge", own) == 0
    after, rows = read_peak_list(own), rows_of(own, ";")
    assert after[:3] == before
    assert [row["note"] for row in rows[:4]] == ["mine", "", "-5", "'=1+1"]
    names = [peak.name for peak in after]
    assert "isoprene" in names
    assert "acetone" not in names
    assert survey(air[2] / "part0.h5", "--out", tmp_path / "again.csv", "--merge", own) == 0
    assert read_peak_list(tmp_path / "again.csv") == after


def test_a_bad_file_is_named_and_processes_give_the_same_list(air, tmp_path, capsys):
    (tmp_path / "bad.h5").write_bytes(b"nothing")
    assert survey(air[2], tmp_path / "bad.h5", "--out", tmp_path / "list.csv", "--jobs", 2) == 1
    assert "bad.h5" in capsys.readouterr().err
    assert (tmp_path / "list.csv").read_bytes() == (air[2] / "list.csv").read_bytes()


def test_raw_data_is_never_the_output(air):
    assert survey(air[2], "--out", air[2] / "part0.h5") == 2


@pytest.mark.parametrize("axis", [{"stored": False}, {"stored_error_ppm": -40_000, "exponent": 0.5003}])
def test_a_crowd_without_any_common_ion_or_true_axis(axis, tmp_path):
    scene = scenario(
        uncommon_ions(300), spectra=12, source={"cps": 0}, axis=axis | {"drift_ppm_per_min": 400}
    )
    counts = record(scene, tmp_path)
    assert survey(tmp_path, "--out", tmp_path / "list.csv") == 0
    rows = rows_of(tmp_path / "list.csv")
    result = score(scene, counts, rows)
    assert len(result.missed) <= 0.02 * len(result.wanted)
    assert len(result.false) < 0.01 * len(rows)
    assert len(result.misnamed) <= 0.05 * len(result.light)
    mz, error = result.error_ppm.T
    assert abs(np.median(error[mz > 230])) < 3


def test_a_jump_of_the_axis_lists_no_peak_twice():
    found = assigned_peaks(scenario(spectra=12, axis={"jumps": [{"at_s": 6, "ppm": 600}]}))
    assert [one.ion for one in found if not one.parent and one.mz > 40] == [ion["ion"] for ion in AIR[1:]]


def test_a_saturated_ion_is_named_and_explains_its_isotopologues():
    ions = [ion | {"cps": 150_000} if ion["name"] == "acetone" else ion for ion in AIR]
    found = assigned_peaks(scenario(ions, spectra=6, detector={"kind": "tdc"}))
    assert [one.ion for one in found if 58 < one.mz < 61] == ["C3H7O+", "C2[13C]H7O+"]


def test_an_axis_that_swaps_oxygen_for_methane_loses():
    mz = np.unique([parse_ion(ion["ion"]).mz for ion in uncommon_ions(300)])
    true, ones = MassAxis(7000, -1500), np.ones(mz.size)
    a, b = np.polyfit(np.sqrt(mz - 0.0364), true.index(mz), 1)
    best = AxisCalibrator(true.index(mz), 0.1 * ones, ones, 1).calibrate(MassAxis(a, b), [])
    assert best.axis.mz(true.index(mz)) == pytest.approx(mz, rel=2e-6)


def test_a_rival_is_dismissed_for_its_missing_isotopologue():
    # Chlorobenzene would put a third as much at m/z 115.
    sums = [made_up([parse_ion("C6H6Cl+").mz], [1e5], 2e-3)]
    (found,) = assign_formulas(unify(sums), sums)
    assert found.ion != "C6H6Cl+"
    assert "C6H6Cl+ (+0 ppm): dismissed" in found.rivals


def test_hundreds_of_files_sharpen_a_peak_and_shed_noise():
    draw = np.random.default_rng(1)
    sums = [made_up([draw.normal(59.0491, 1e-3), draw.uniform(60, 400)], [20, 16], 1e-3) for _ in range(300)]
    (peak,) = unify(sums)
    assert peak.mz_err == pytest.approx(1e-3 / np.sqrt(300), rel=0.2)
    assert abs(peak.mz - 59.0491) < 3 * peak.mz_err


def test_the_real_breath_file(real_data, tmp_path):
    assert survey(real_data / "ionicon-breath.h5", "--out", tmp_path / "list.csv") == 0
    rows = {row["name"]: row for row in rows_of(tmp_path / "list.csv")}
    assert [rows[name]["ion"] for name in ("acetone", "isoprene", "monoterpenes")] == [
        "C3H7O+",
        "C5H9+",
        "C10H17+",
    ]
    assert rows["isoprene_13C"]["isotopologue_of"] == "isoprene"
    # The hump before acetone, and its tail.
    assert [name for name, row in rows.items() if 58.5 < float(row["mz"]) < 59.5] == ["acetone"]
    assert len(read_peak_list(tmp_path / "list.csv")) == len(rows)


def test_the_humps_of_a_real_culture_file_get_no_rows(real_data, tmp_path):
    assert survey(real_data / "ionicon-culture-2.h5", "--out", tmp_path / "list.csv") == 0
    rows = rows_of(tmp_path / "list.csv")

    def between(low, high):
        return [row["name"] for row in rows if low < float(row["measured_mz"]) < high]

    assert between(58.5, 59.5) == ["acetone"]
    # The humps before C3H6O+ and C3H7O2+.
    assert between(57.5, 58.035) == between(74.5, 75.01) == []


def test_real_files_that_give_little(real_data, tmp_path, capsys):
    files = real_data / "tofdaq-cims.h5", real_data / "tofdaq-no-spectra.h5"
    assert survey(*files, "--out", tmp_path / "list.csv") == 1
    assert "tofdaq-no-spectra.h5" in capsys.readouterr().err
