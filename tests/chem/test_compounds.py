import re
from itertools import pairwise
from pathlib import Path

import pytest

from ptrstream.chem.compounds import built_in_peaks, rate_constant
from ptrstream.chem.formula import parse_ion

# Every m/z printed in Yuan et al. 2017, Table 2.
YUAN = """
18.034 28.018 31.018 33.033 34.995 41.039 42.034 43.018 43.054 44.013 45.033 45.992 46.029 46.065 47.013
47.049 54.034 57.033 57.070 58.029 59.049 60.044 60.081 61.028 63.026 68.049 69.033 69.070 70.065 71.049
71.086 73.028 73.065 75.044 77.023 79.054 81.070 83.049 83.085 85.028 85.065 87.044 87.080 89.023 89.060
93.070 95.049 97.028 97.101 99.008 99.044 99.080 101.096 103.075 104.049 105.070 107.049 107.086 109.065
111.044 111.117 118.065 121.101 123.080 125.060 129.070 135.117 137.132 139.112 140.034 149.023 149.096
169.122 205.195 371.101
"""


def test_every_ion_of_yuan_table_2_is_listed():
    for mz in map(float, YUAN.split()):
        assert min(abs(peak.mz - mz) for peak in built_in_peaks()) < 0.0006, mz


def test_the_list_is_tidy_and_resolvable():
    peaks = built_in_peaks()
    assert all(re.fullmatch("[a-z][a-z0-9_]+", peak.name) for peak in peaks)
    assert all(peak.ion == parse_ion(peak.ion).text and peak.k is None for peak in peaks)
    assert all(b.mz / a.mz - 1 > 150e-6 for a, b in pairwise(peaks))
    assert not {19, 37} & {round(peak.mz) for peak in peaks}


@pytest.mark.parametrize(
    ("name", "mz", "k"),
    [("methanol", 33, 2.33), ("acetonitrile", 42, 4.74), ("benzene", 79, 1.97), ("toluene", 93, 2.12)],
)
def test_rate_constants_of_taipale_table_2(name, mz, k):
    (peak,) = [peak for peak in built_in_peaks() if peak.name == name]
    value, citation = rate_constant(peak.ion)
    assert (round(peak.mz), value) == (mz, k)
    assert "Taipale" in citation


@pytest.mark.parametrize(
    ("ion", "k", "source"),
    [("C3H7O+", 3.25, "Holzinger"), ("C5H9+", 2.0, "Pagonis"), ("C10H17+", 2.6, "Pagonis")],
)
def test_rate_constants_from_other_tables(ion, k, source):
    value, citation = rate_constant(ion)
    assert value == k
    assert citation.startswith(source)


def test_no_rate_constant_without_a_source():
    assert rate_constant("C6H9+") is None
    assert rate_constant("C6H6+") is None
    assert rate_constant("(C6H6)H+") == rate_constant("C6H7+")


def test_the_manual_shows_the_list():
    manual = (Path(__file__).parents[2] / "docs/reference/built-in-ions.md").read_text(encoding="utf-8")
    for peak in built_in_peaks():
        k = f"{known[0]:.2f}" if (known := rate_constant(peak.ion)) else ""
        assert f"| {peak.name} | {peak.ion} | {peak.mz:.4f} | {k} |" in manual
