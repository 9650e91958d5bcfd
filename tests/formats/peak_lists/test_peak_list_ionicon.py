import json
import math

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.peak_lists.read import peaks_from_table, read_peak_list
from ptrstream.model import MAX_PEAKS, ConfigError, InputError, Peak


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("mark", ".,")
def test_ipt(tmp_path, mark):
    text = "(C3H6O)H+\t59.049\t59.02\t59.08\t1.500\t3.25\nm69\t69.000\t68.8\t69.2\t1\t2\n"
    assert read_peak_list(write(tmp_path / "p.IPT", text.replace(".", mark))) == (
        Peak("(C3H6O)H+", pytest.approx(59.04914, abs=1e-5), "C3H7O+", 3.25, 59.02, 59.08, 1.5),
        Peak("m69", 69, None, 2, 68.8, 69.2, summed=True),
    )


WINDOW = Peak("window", 59.05, k=2, low=58.9, high=59.2, summed=True)
FITTED = Peak("fitted", 59.0, k=3, multiplier=4)


@pytest.mark.parametrize(("mode", "peaks"), [(1, (WINDOW,)), (2, (FITTED,)), (3, (WINDOW, FITTED))])
def test_ionipt_modes(tmp_path, mode, peaks):
    entry = {
        "border_peak": {"name": "window", "center": 59.05, "k_rate": 2, "multiplier": 1},
        "low": 58.9,
        "high": 59.2,
        "peak": [{"name": "fitted", "center": 59, "k_rate": 3, "multiplier": 4}],
    }
    text = json.dumps([entry | {"mode": 0}, entry | {"mode": mode}])
    assert read_peak_list(write(tmp_path / "p.ionipt", text)) == peaks


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.ipt", "a 59.049 59 59.1 1 2", "line 1: expected label"),
        ("p.ipt", "a\t59.049\t59.1\t59\t1\t2", "below high"),
        ("p.ipt", "a\t59.049\t59\t59.1\t1\t2e-9", "write 2,"),
        ("p.ipt", "a\t\t59\t59.1\t1\t2", "centre is empty"),
        ("p.ionipt", "[\n{", "line 2: not valid JSON"),
        ("p.ionipt", "{}", "JSON list"),
        ("p.ionipt", '[{"mode": 0}, {"mode": 1}]', "entry 2: low is missing"),
        pytest.param("p.ionipt", "[" * 100_000, "nested", id="deep"),
        ("p.h5", "", "instrument file"),
    ],
)
def test_faults(tmp_path, name, text, message):
    with pytest.raises(ConfigError, match=message):
        read_peak_list(write(tmp_path / name, text))


def test_a_table_inside_a_file_is_read_leniently():
    rows = [("", 0, 0, 0, 0, 0), ("x", math.nan, 1, 2, 1, 2), (b"\xb5\0junk", 59.049, 0, 0, 0, math.nan)]
    assert peaks_from_table(rows) == (Peak("µ", 59.049),)
    with pytest.raises(InputError, match="limit"):
        peaks_from_table([("x", 59.0, 58.5, 59.5, None, None)] * (MAX_PEAKS + 1))


@given(st.lists(st.tuples(st.sampled_from(["", "a", "a_1", "a_1_2", "m1"]), st.sampled_from([1.0, 2.0]))))
def test_names_are_always_unique(rows):
    peaks = peaks_from_table((label, mz, None, None, None, None) for label, mz in rows)
    assert len({peak.name for peak in peaks}) == len(rows)


def test_real_ionipt(real_data):
    peaks = read_peak_list(real_data / "fitted.ionipt")
    assert [peak.summed for peak in peaks] == [True, False, False, False, True]
    assert peaks[1].ion == "C4H6NS+"


def test_real_ipt(real_data):
    peaks = read_peak_list(real_data / "nominal.ipt")
    assert [peak.name for peak in peaks] == [f"nominal_{mz}" for mz in range(1, 383)]
    assert all(peak.summed and peak.k == 2 for peak in peaks)


def test_real_labels_give_their_ions(real_data):
    with h5py.File(real_data / "ionicon-culture-1.h5") as file:
        rows = [(*row, None, None) for row in file["PeakData/PeakTable"][:].tolist()]
    peaks = peaks_from_table(rows)
    assert len({peak.name for peak in peaks}) == len(rows)
    # The vendor puts iron, xenon and uranium at masses that are not those of their main isotopes.
    unread = [peak.name for peak in peaks if peak.name.startswith("(") and peak.ion is None]
    assert unread == ["(Fe)+", "(Fe)H+", "(Xe)+", "(Xe)H+", "(U)H+"]
