import math

import pytest

from tests.support.exported import ARCHIVE, Site, result

BENZENE = """
[export]
least_spectra = 3
[[export.categories]]
name = "air"
ion = "a"
ion_unit = "ppb"
above = 0.085
[[export.categories]]
name = "clean"
"""
STEPS = f"""{ARCHIVE}
[[export.categories]]
name = "desorption"
mode = "aerosol"
steps_s = [3, 3, 2]
"""


def test_a_threshold_sorts_spectra_and_neighbours_overrule_noise(tmp_path):
    ppb = [0.2, 0.2, 0.05, 0.2, 0.01, 0.01, 0.01, 0.1, 0.1, 0.01, 0.2]
    site = Site(tmp_path, [result(s, value) for s, value in enumerate(ppb)], BENZENE)
    assert site.csv()["category"] == ["air"] * 4 + ["clean"] * 6 + ["air"]
    assert site.csv("--average", "300")["spectra"] == ["4", "6", "1"]
    assert site.csv("--start", "2024-06-01T12:00:07", "--end", "2024-06-01T12:00:08")["category"] == ["clean"]


def test_an_unknown_reading_does_not_fall_to_a_later_category(tmp_path):
    config = """
    [[export.categories]]
    name = "west"
    channel = "wind"
    above = 225
    all = [{ion = "a", below = 150}]
    [[export.categories]]
    name = "other"
    """
    readings = [(270, 1), (90, 1), (math.nan, 1), (270, 2)]
    results = [result(s, ppb, channels={"Wind [deg]": wind}) for s, (wind, ppb) in enumerate(readings)]
    assert Site(tmp_path, results, config).csv()["category"] == ["west", "other", "", "other"]


def test_steps_count_from_the_switch_even_if_the_range_starts_later(tmp_path):
    site = Site(tmp_path, [result(s, s, mode="aerosol" if s >= 2 else "ambient") for s in range(12)], STEPS)
    table = site.csv("--average", "60")
    assert table["step"] == ["", "1", "2", "3", ""]
    assert table["a_ppb"] == ["0.5", "3", "6", "8.5", "10.5"]
    assert site.csv("--start", "2024-06-01T12:00:07")["step"] == ["2", "3", "3", "", ""]
    data, archive = site.netcdf("--average", "60"), site.icartt("--average", "60")
    assert data.step.values.tolist() == archive.data["Step"].tolist() == [0, 1, 2, 3, 0]
    assert data.category.values.tolist() == archive.data["Category"].tolist() == [0, 1, 1, 1, 1]
    assert data.category.flag_meanings == "none desorption"


def test_there_are_no_steps_where_the_switch_was_not_seen(tmp_path):
    results = [result(0, mode="aerosol"), result(1), result(100, mode="aerosol")]
    assert Site(tmp_path, results, STEPS).csv()["step"] == ["", "", ""]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ('name = "x"\nchannel = "wnd"\nabove = 1', "have no 'wnd'; there are 'wind'"),
        ('name = "x"\nion = "b"\nabove = 1', "have no 'b'"),
        ('name = "x"\nsteps_s = [1]', "name it with `mode`"),
        ('name = "x"\n[[export.categories]]\nname = "y"', "'y' can never apply"),
        ('name = "x"\nmode = "aerosl"', "have no 'aerosl'"),
    ],
)
def test_a_wrong_category_is_reported(tmp_path, capsys, config, cause):
    site = Site(tmp_path, [result(0, channels={"wind": 1})], f"[[export.categories]]\n{config}")
    # A category may be meant for other days, so one that the data cannot meet is only a warning.
    assert site.run("out.csv") == (0 if "have no" in cause else 2)
    assert cause in capsys.readouterr().err
