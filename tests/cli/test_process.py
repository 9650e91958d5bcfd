import json
import subprocess
import sys

import h5py
import pytest

from ptrstream.extract.stage import ExtractStage
from tests.cli.commands import call, read_csv, simulated, simulated_file


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return simulated_file(tmp_path_factory.mktemp("raw") / "a.h5")


def damage(path, spectrum):
    with h5py.File(path) as file:
        data = file["FullSpectra/TofData"]
        chunk = data.id.get_chunk_info_by_coord((*divmod(spectrum, data.shape[1]), 0, 0))
    with path.open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))


def test_values_agree_with_the_simulated_truth(capsys, tmp_path, raw):
    (tmp_path / "list.csv").write_text("name,ion,k\nacetone,C3H7O+,3.2\n", encoding="utf-8")
    arguments = ("--out", "o.csv", "--peaks", "list.csv", "--values", "ppb,ppb_err")
    assert call(capsys, "process", raw, *arguments)[0] == 0
    for row, (_, truth) in zip(read_csv(tmp_path / "o.csv"), simulated(3), strict=True):
        assert list(row)[7:] == ["acetone_ppb", "acetone_ppb_err"]
        assert float(row["acetone_ppb_err"]) < 0.2
        assert abs(float(row["acetone_ppb"]) - truth.ppb["acetone"]) < 4 * float(row["acetone_ppb_err"])


def test_a_config_s_store_and_sinks_are_left_alone(capsys, tmp_path, raw):
    (tmp_path / "c.toml").write_text(
        '[plumes]\nenabled = false\nions = "benzene"\n'
        '[[influxdb]]\nurl = "http://127.0.0.1:1"\ndatabase = "d"\ntoken_file = "absent"\n',
        encoding="utf-8",
    )
    status, _, err = call(capsys, "process", raw, raw, "--out", "o.csv", "--config", "c.toml")
    assert (status, len(read_csv(tmp_path / "o.csv"))) == (0, 3)
    assert sum("[plumes]" in line for line in err) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.toml", "o.csv"]


def test_bad_files_are_named_and_the_rest_is_processed_in_order(capsys, tmp_path):
    simulated_file(tmp_path / "raw/a.h5", start=20)
    damage(simulated_file(tmp_path / "raw/b.h5", start=10), spectrum=2)
    simulated_file(tmp_path / "raw/day/c.h5")
    (tmp_path / "raw/junk.h5").write_bytes(b"junk")
    status, _, err = call(capsys, "process", "raw", "typo.h5", "--out", "o.csv", "--events", "e.jsonl")
    assert status == 1
    assert [int(row["time"][17:19]) for row in read_csv(tmp_path / "o.csv")] == [0, 1, 2, 10, 11, 20, 21, 22]
    for name in ("b.h5", "junk.h5", "typo.h5"):
        assert sum(name in line and line.startswith("ptrstream: ") for line in err) == 1
    events = [json.loads(line) for line in (tmp_path / "e.jsonl").read_bytes().splitlines()]
    assert [event["type"] for event in events].count("bad_file") == 3


def test_only_the_damaged_spectra_of_a_file_are_lost_and_they_are_named(capsys, tmp_path):
    path = simulated_file(tmp_path / "a.h5")
    damage(path, spectrum=0)
    damage(path, spectrum=1)
    status, _, err = call(capsys, "process", "a.h5", "--out", "o.csv")
    assert (status, [row["time"][17:19] for row in read_csv(tmp_path / "o.csv.partial")]) == (1, ["02"])
    assert sum("2 of 3 spectra are left out (0-1)" in line for line in err) == 1


def test_half_of_the_only_file_does_not_pass_for_the_whole(capsys, tmp_path):
    damage(simulated_file(tmp_path / "a.h5"), spectrum=2)
    assert call(capsys, "process", "a.h5", "--out", "o.csv")[0] == 1
    assert not (tmp_path / "o.csv").exists()
    assert len(read_csv(tmp_path / "o.csv.partial")) == 2


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_trouble_in_the_middle(capsys, tmp_path, raw, monkeypatch, error):
    real = ExtractStage.process

    def process(stage, spectrum, *defer):
        if spectrum.seq == 1:
            raise error
        return real(stage, spectrum, *defer)

    monkeypatch.setattr(ExtractStage, "process", process)
    status, _, err = call(capsys, "process", raw, "--out", "o.csv")
    rows = {path.name: len(read_csv(path)) for path in tmp_path.iterdir()}
    if error is KeyboardInterrupt:
        assert (status, rows, err[-1]) == (1, {}, "ptrstream: interrupted")
    else:
        assert (status, rows) == (1, {"o.csv.partial": 2})
        assert "a.h5: spectrum 1: internal error: ZeroDivisionError" in err[-2]


@pytest.mark.parametrize(
    ("arguments", "expected", "cause"),
    [
        ("", 2, "--out"),
        ("--out o.csv --bogus", 2, "--bogus"),
        ("--out o.csv --values ppt", 2, "'ppt' is not one of"),
        ("--out o.csv --config absent.toml", 2, "absent.toml"),
        ("--out o.csv --peaks absent.csv", 2, "absent.csv"),
        ("--out ./list.csv --peaks list.csv", 2, "is an input"),
        ("--out o.csv --events list.csv --peaks list.csv", 2, "is an input"),
        ("--out other.h5", 2, "named like raw data"),
        ("--out o.csv --events o.csv", 2, "the same file"),
        ("--out absent/o.csv", 1, "cannot be written"),
        ("--out o.csv --events list.csv/e.jsonl", 1, "cannot be written"),
        ("--out .", 1, "is a folder"),
    ],
)
def test_mistakes_give_one_line_and_change_nothing(capsys, tmp_path, raw, arguments, expected, cause):
    peaks = b"name,mz\nacetone,59.049\n"
    (tmp_path / "list.csv").write_bytes(peaks)
    status, _, [line] = call(capsys, "process", raw, *arguments.split())
    assert (status, cause in line) == (expected, True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"list.csv": peaks}


def test_a_real_file_without_spectra(capsys, tmp_path, real_data):
    status, _, [line] = call(capsys, "process", real_data / "tofdaq-no-spectra.h5", "--out", "o.csv")
    assert (status, "no full spectra" in line, list(tmp_path.iterdir())) == (1, True, [])


def test_a_real_file_without_reactor_values_gives_cps(capsys, tmp_path, real_data):
    status, _, err = call(capsys, "process", real_data / "tofdaq-cims.h5", "--out", "o.csv")
    rows = read_csv(tmp_path / "o.csv")
    assert (status, len(rows)) == (0, 32)
    assert all(name.endswith("_cps") for name in list(rows[0])[7:])
    assert sum("pressure_mbar" in line for line in err) == 1


def test_a_progress_bar_only_on_a_terminal(capsys, raw, monkeypatch):
    assert not any("%" in line for line in call(capsys, "process", raw, "--out", "o.csv")[2])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert any("33%" in line for line in call(capsys, "process", raw, "--out", "o.csv")[2])


def test_process_loads_nothing_that_only_other_commands_need(raw):
    script = "import sys; from ptrstream.cli import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, "process", str(raw), "--out", "o.csv"]
    loaded = set(subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout.split())
    assert "ptrstream.engine" in loaded
    assert not loaded & {"aiohttp", "influxdb_client", "zmq", "rich", "openpyxl", "sqlite3", "ptrstream_sim"}
