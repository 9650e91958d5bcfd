import numpy as np

from ptrstream.cli import main
from tests.support.exported import ARCHIVE, Site, numbers
from tests.support.simulated import run_signals, scenario

ZERO = {"name": "zero", "channel": "Valve monitor []", "equals": 1}
CONFIG = ARCHIVE + '[[modes]]\nname = "zero"\nchannel = "Valve monitor []"\nequals = 1'


def test_final_values_are_taken_where_they_exist_and_each_file_says_so(tmp_path):
    # Live, the first minute has no zero yet, and so reads the background too.
    ions = [{"name": "acetone", "ion": "C3H7O+", "ppb": 100, "background_ppb": 50}]
    scene = scenario(ions, spectra=150, valves=[{"mode": "zero", "start_s": 60, "duration_s": 30}])
    site = Site(tmp_path, run_signals(scene, {"modes": [ZERO]}).results, CONFIG)
    assert main(["finalize", str(site.config), "--end", "2024-06-01T12:02"]) == 0

    options = ("--average", "1h", "--modes", "ambient")
    table = site.csv(*options)
    assert ["final" in flags for flags in table["flags"]] == [True, True, False]
    np.testing.assert_allclose(numbers(table["acetone_ppb"]), 100, rtol=0.04)
    np.testing.assert_allclose(numbers(site.csv(*options, "--live")["acetone_ppb"]), [150, 100], rtol=0.04)
    ranges = {"mixed": [], "live": ["--live"], "final": ["--end", "2024-06-01T12:01"]}
    for (status, more), words in zip(
        ranges.items(), ("2 of 3 rows", "Live values", "Final values"), strict=True
    ):
        assert site.netcdf(*options, *more).attrs["values"] == status
        assert site.icartt(*options, *more).normalComments.keywords["DATA_INFO"].data[0].startswith(words)
