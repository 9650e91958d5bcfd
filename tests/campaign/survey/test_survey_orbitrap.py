import os

import numpy as np
import pytest

from ptrstream.chem.formula import parse_ion
from tests.cli.commands import call, read_csv
from tests.support.surveyed import rows_of
from tests.support.surveyed_orbitrap import IODIDE, NITRATE, ROOM_AIR, molecules, record, scenario, score

MONOMER, RADICAL, BISULFATE = "C10H14NO10-", "C10H15NO11-", "HO4S-"
FEW = NITRATE | {MONOMER: 8e4, RADICAL: 5e3, BISULFATE: 2e4}


@pytest.fixture
def survey(capsys, tmp_path):
    """Return a function that runs a survey, and gives the rows and the lines of standard error."""

    def run(*arguments, status=0):
        outcome = call(capsys, "survey", *arguments, "--out", tmp_path / "list.csv")
        assert outcome[0] == status, outcome
        return rows_of(tmp_path / "list.csv") if status < 2 else [], outcome[2]

    return run


@pytest.fixture
def processed(capsys, tmp_path):
    """Return a function that processes a file with the list, and gives each ion's mean by name."""

    def run(path):
        peaks, out = tmp_path / "list.csv", tmp_path / "out.csv"
        assert call(capsys, "process", path, "--peaks", peaks, "--out", out, "--values", "cps")[0] == 0
        table, names = read_csv(out), [row["name"] for row in rows_of(peaks)]
        return {name: np.mean([float(row[f"{name}_cps"] or "nan") for row in table]) for name in names}

    return run


def own_ions(rows):
    return {row["ion"] for row in rows if not row["isotopologue_of"]}


@pytest.mark.parametrize(
    ("source", "endings", "options", "centroided"),
    [
        (NITRATE, ("NO3-", "-"), (), False),
        (IODIDE, ("I-",), (), True),
        (ROOM_AIR, ("H+", "NH4+", "Na+"), ("--adducts", "NH4+,Na+"), False),
    ],
)
def test_a_crowd_is_found_named_and_read(source, endings, options, centroided, survey, processed, tmp_path):
    scene = scenario(source | molecules(80, endings, seed=5), centroided=centroided)
    truth = record(scene, tmp_path)
    rows, _ = survey(tmp_path, *options)
    result = score(scene, truth, rows)
    assert len(result.wanted) > 75
    assert result.missed == result.false == []
    assert len(result.misnamed + result.unnamed + result.posing) <= 0.05 * len(result.wanted)
    means = processed(tmp_path)
    for row in (row for row in rows if row["ion"] in result.wanted):
        true = pytest.approx(truth.intensity[row["ion"]], rel=0.03, abs=25)
        assert (means[row["name"]], float(row["mean_intensity"])) == (true, true)


def test_noise_that_piles_up_is_not_listed_and_a_short_plume_is(survey, tmp_path):
    plume = {"start_s": 20, "duration_s": 2, "shape": "square", "add": {RADICAL: 1500}}
    scene = scenario(
        NITRATE | {RADICAL: 0}, spectra=60, centroided=True, noise={"peaks": 2000}, plumes=[plume]
    )
    truth = record(scene, tmp_path)
    rows, _ = survey(tmp_path)
    assert own_ions(rows) == {*NITRATE, RADICAL}
    assert score(scene, truth, rows).false in ([RADICAL], [RADICAL, f"{RADICAL}_13C"])


def test_a_peak_that_scatters_gets_one_row(survey, tmp_path):
    # A quarter of its width, so that single scans fall outside the peak of the sum.
    record(scenario({MONOMER: 1e4}, spectra=100, centroided=True, drift={"jitter_ppm": 2.3}), tmp_path)
    rows, _ = survey(tmp_path)
    assert sum(abs(float(row["mz"]) - parse_ion(MONOMER).mz) < 0.01 for row in rows) == 1


def test_limits_shut_out_and_let_in(survey, tmp_path):
    record(scenario(FEW | {"C4F7O2-": 3e4}, spectra=4), tmp_path)
    assert own_ions(survey(tmp_path)[0]) == {*FEW, ""}
    assert own_ions(survey(tmp_path, "--elements", "F17")[0]) == {*FEW, "C4F7O2-"}
    assert set(FEW) - own_ions(survey(tmp_path, "--nitrogen-rule")[0]) == {RADICAL}
    assert set(FEW) - own_ions(survey(tmp_path, "--elements", "S0")[0]) == {BISULFATE}
    assert set(FEW) - own_ions(survey(tmp_path, "--dbe", "2")[0]) == {MONOMER, RADICAL}


def test_a_labelling_experiment(survey, processed, tmp_path):
    # The last two have no unlabelled form beside them.
    labelled = {"C9[13C]H14NO10-": 6e4, "C10H14NO8[18O]2-": 3e4, "[13C]5H8NO8-": 2e4, "C6[13C]H10NO9-": 1e4}
    record(scenario(FEW | labelled, spectra=4), tmp_path)
    assert not own_ions(survey(tmp_path)[0]) & set(labelled)
    rows, _ = survey(tmp_path, "--labels", "13C,18O")
    assert own_ions(rows) == {*FEW, *labelled}
    assert {row["ion"]: row["isotopologue_of"] for row in rows}["C9[13C]H15NO11-"] == RADICAL
    assert processed(tmp_path)["[13C]5H8NO8-"] == pytest.approx(2e4, rel=0.02)


def test_a_formula_that_process_would_miss_stays_out_of_the_ion_column(survey, processed, tmp_path):
    # 2.4 ppm off, as it lies 120 m/z beyond the last lock mass.
    record(scenario(FEW, spectra=4, drift={"ppm_per_100_mz": 2.0}), tmp_path)
    row = next(row for row in survey(tmp_path)[0] if abs(float(row["mz"]) - parse_ion(MONOMER).mz) < 0.002)
    assert row["ion"] == ""
    assert processed(tmp_path)[row["name"]] == pytest.approx(FEW[MONOMER], rel=0.02)


def test_without_a_lock_mass_there_are_no_formulas(survey, tmp_path):
    record(scenario({MONOMER: 1e5}, spectra=4), tmp_path)
    rows, lines = survey(tmp_path)
    assert own_ions(rows) == {""}
    assert "mass_axis.calibrants" in lines[0]
    (tmp_path / "c.toml").write_text(f'[mass_axis]\ncalibrants = ["{MONOMER}"]', "utf-8")
    assert own_ions(survey(tmp_path, "--config", tmp_path / "c.toml")[0]) == {MONOMER}


def test_polarities_are_surveyed_apart(survey, tmp_path):
    record(scenario(FEW | ROOM_AIR, spectra=8, polarity="alternating"), tmp_path)
    rows, lines = survey(tmp_path)
    assert own_ions(rows) == set(FEW)
    assert 'orbitrap.polarity = "positive"' in lines[0]
    (tmp_path / "c.toml").write_text('[orbitrap]\npolarity = "positive"', "utf-8")
    assert own_ions(survey(tmp_path, "--config", tmp_path / "c.toml")[0]) == set(ROOM_AIR)


def test_jobs_resume_and_merging(survey, tmp_path):
    record(scenario(FEW, spectra=8), tmp_path, 2)
    serial, _ = survey(tmp_path)
    (bad := tmp_path / "bad.mzML").write_bytes(b"nothing")
    rows, lines = survey(tmp_path, "--jobs", 2, status=1)
    assert rows == serial
    assert "bad.mzML" in lines[0]
    # Only what was kept of it can give the same list now.
    stamp = (part := tmp_path / "part1.mzML").stat()
    part.write_bytes(bytes(stamp.st_size))
    os.utime(part, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    bad.unlink()
    assert survey(tmp_path, "--jobs", 2)[0] == serial
    assert not (tmp_path / "list.csv.work").exists()

    (own := tmp_path / "own.csv").write_text("name,ion,note\nsulfuric,HSO4-,mine\n", "utf-8")
    rows, _ = survey(tmp_path / "part0.mzML", "--merge", own)
    assert (rows[0]["name"], rows[0]["note"]) == ("sulfuric", "mine")
    assert own_ions(rows[1:]) == set(FEW) - {BISULFATE}
    assert {row["ion"]: row["isotopologue_of"] for row in rows}["HO4[34S]-"] == "sulfuric"


def test_two_kinds_of_instrument_get_one_line(survey, tmp_path):
    for name in ("a.h5", "b.raw"):
        (tmp_path / name).touch()
    (line,) = survey(tmp_path, status=2)[1]
    assert "a.h5 is a TOF file and" in line


@pytest.mark.parametrize(
    "option",
    [
        *("--elements=Br", "--elements=Xx2", "--elements=C9-3", "--elements=S1,S2", "--dbe=8-2"),
        *("--adducts=NO3", "--adducts=Ca++", "--labels=14C", "--labels=17O,18O", "--labels=carbon"),
    ],
)
def test_a_bad_option_gets_one_line(option, survey, tmp_path):
    (line,) = survey(tmp_path, option, status=2)[1]
    assert option.partition("=")[0] in line


def test_the_real_bromide_file(real_data, survey, processed, tmp_path):
    rows, _ = survey(real_data / "orbitrap-velos.raw")
    # The side lobes of these three get no rows.
    near = [
        row for row in rows if min(abs(float(row["mz"]) - mz) for mz in (157.837, 159.835, 161.833)) < 0.01
    ]
    assert [(row["ion"], row["isotopologue_of"]) for row in near] == [
        ("Br2-", ""),
        ("Br[81Br]-", "Br2-"),
        ("[81Br]2-", "Br2-"),
    ]
    assert all(abs(float(row["error_ppm"])) < 1 for row in near)
    # The other thousand rows would only take time.
    lines = (tmp_path / "list.csv").read_text("utf-8").splitlines()
    (tmp_path / "list.csv").write_text("\n".join(x for x in lines if x.startswith(("name", "Br2-"))), "utf-8")
    means = processed(real_data / "orbitrap-velos.raw")
    assert [means[row["name"]] / means["Br2-"] for row in near] == pytest.approx([1, 1.946, 0.946], rel=0.12)


def test_the_real_nitrate_file(real_data, survey):
    assert [row["ion"] for row in survey(real_data / "orbitrap-nitrate.raw")[0]] == ["NO3-"]
