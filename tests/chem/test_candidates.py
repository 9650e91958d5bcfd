import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.chem.candidates.limits import FormulaLimits, read_limits
from ptrstream.chem.candidates.search import candidates
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion


def ions(*arguments, **options):
    return [one.ion for one in candidates(*arguments, **options)]


def test_every_common_ion_comes_first_at_its_own_mass():
    assert [ions(peak.mz, 10)[0] for peak in built_in_peaks()] == [peak.ion for peak in built_in_peaks()]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.integers(5, 20), st.integers(0, 4), st.integers(1, 5), st.sampled_from(["", "N", "S"]), st.booleans()
)
def test_a_sound_molecule_is_offered_in_either_polarity(carbon, rings, oxygen, other, positive):
    polarity = 1 if positive else -1
    hydrogen = 2 * (carbon - rings + 1) + (other == "N") + polarity
    ion = parse_ion(f"C{carbon}H{hydrogen}O{oxygen}{other}{'+' if positive else '-'}")
    found = {one.ion: one for one in candidates(ion.mz * (1 + 3e-6), 5, polarity)}
    assert found[ion.text].error_ppm == pytest.approx(3, abs=1e-3)
    assert not found[ion.text].radical
    for dbe in range(6):
        assert (ion.text in ions(ion.mz, 1, polarity, FormulaLimits(dbe=(dbe, dbe)))) == (dbe == rings)
    assert all(abs(one.error_ppm) < 5.001 for one in found.values())


def test_limits_on_elements_double_bonds_and_radicals():
    assert "C6H6+" in ions(78.0464, 10)
    assert "C6H6+" not in ions(78.0464, 10, limits=FormulaLimits(radicals=False))
    assert "C6H7+" not in ions(79.0542, 10, limits=FormulaLimits(dbe=(0, 3)))
    assert ions(63.0263, 10, limits=FormulaLimits((("C", 0, 9), ("H", 0, 20), ("O", 0, 4)))) == []


def test_a_labelled_nitrate_adduct():
    limits = read_limits("C1-20 N0", "", False, "[15N]O3-", "")
    ion = parse_ion("C10H16[15N]O10-")
    assert ions(ion.mz, 2, -1, limits)[0] == ion.text


@pytest.mark.parametrize(
    ("text", "elements", "adducts", "labels"),
    [
        ("C8F15O2-", "F17", "", ""),
        ("C6H16O4P+", "P1", "", ""),
        ("C6H4BrO-", "Br2,I1", "", ""),
        ("HOI.I-", "", "I-", ""),
        ("C4H10O2.NH4+", "N0", "NH4+", ""),
        ("C6H10O5.Na+", "", "Na+", ""),
        ("[13C]5H9+", "", "", "13C"),
        ("C2HD6[18O]+", "C2-2", "", "D,18O"),
    ],
)
def test_an_option_brings_in_what_the_default_leaves_out(text, elements, adducts, labels):
    ion = parse_ion(text)
    assert ion.text not in ions(ion.mz, 1, ion.charge)
    assert ion.text in ions(ion.mz, 1, ion.charge, read_limits(elements, "", False, adducts, labels))


@pytest.mark.parametrize("mz", [0.0, -5.0, math.nan, math.inf, 1e6, 59.5])
def test_nothing_is_offered_where_no_ion_can_be(mz):
    assert ions(mz, 20) == []
