import pytest

from ptrstream.campaign.report.composition import AtomCounts, family, mass_defect, mixture, neutral
from ptrstream.chem.formula import parse_ion
from ptrstream.model import Ion


def ion(formula=None, mz=None, name="x"):
    parsed = formula and parse_ion(formula)
    return Ion(name, mz or parsed.mz, parsed and parsed.text, 2.0, "list", 1.0, 1.0, 1.0, None)


@pytest.mark.parametrize(
    ("formula", "h_to_c", "o_to_c", "state"),
    [
        ("CH5O+", 4, 1, -2),  # methanol
        ("CH3O2+", 2, 2, 2),  # formic acid
        ("C2H5O2+", 2, 1, 0),  # acetic acid
        ("C6H7+", 1, 0, -1),  # benzene, protonated
        ("C6H6+", 1, 0, -1),  # and by charge transfer
        ("C2H4N+", 1.5, 0, -1.5),  # acetonitrile
        ("C6H4Cl3+", 0.5, 0, -0.5),  # trichlorobenzene
    ],
)
def test_ratios_are_those_of_the_neutral_compound(formula, h_to_c, o_to_c, state):
    found = neutral(ion(formula), True)
    assert (found.h_to_c, found.o_to_c, found.oxidation_state) == (h_to_c, o_to_c, state)


def test_an_ion_without_a_known_neutral_says_why():
    assert neutral(ion(mz=100.0), True) == "no formula"
    assert neutral(ion("H4N+"), True) == "no carbon"
    assert neutral(ion("C2[13C]H7O+"), True) == "isotopologue"
    assert neutral(ion("CH7O2+"), True) == neutral(ion("C3H5+", name="c3h5_fragment"), True)
    assert neutral(ion("C2H3O2-"), True) == neutral(ion("C3H10NO+"), False) == "not made by proton transfer"


@pytest.mark.parametrize(
    ("given", "defect"),
    [
        (ion("C3H7O+"), 0.0491),
        (ion("C6H4Cl3+"), -0.0627),
        (ion("C40H81+"), 0.6333),
        (ion(mz=561.6333), 0.6333),
        (ion(mz=126.905), -0.095),
    ],
)
def test_mass_defect(given, defect):
    assert mass_defect(given) == pytest.approx(defect, abs=1e-4)


def test_a_mixture_counts_atoms():
    methanol, benzene = AtomCounts(1, 4, 1), AtomCounts(6, 6, 0)
    assert mixture([(methanol, 3.0), (benzene, 0.5)]) == (6, 15, 3)


def test_families():
    formulas = ("C5H9+", "C3H7O+", "CH4NO+", "C2H7S+", "H3O+")
    assert [family(ion(f)) for f in formulas] == ["CH", "CHO", "with N", "other organic", "inorganic"]
