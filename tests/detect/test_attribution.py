"""The plumes here are made up and model-labelled, after Yuan 2017, Sect. 4, and Jensen 2023, Sect. 4.6."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.detect.attribution import likely_source, read_tracers
from ptrstream.model import Ion

TRACERS = read_tracers(None)
FORMULAS = {peak.name: peak.ion for peak in built_in_peaks()} | {"nonanal": "C9H19O+"}
SMOKE = (
    "methanol 12 acetic_acid 15 acetonitrile 2 furan 2 furfural 2 benzene 2 toluene 1 cresols 1 isoprene 1"
)
PLUMES = [
    ("biomass burning", SMOKE),
    ("biomass burning", "furan 2 methylfuran 1 furfural 3 guaiacol 1 benzene 2 toluene 1"),
    ("traffic", "benzene 3 toluene 6 c8_aromatics 5 c9_aromatics 3 acetaldehyde 3 acetonitrile 0.1"),
    ("traffic", "benzene 6 toluene 12"),
    ("oil and gas", "methylcyclohexane 10 methylcyclopentane 8 benzene 3 toluene 4 methanol 50"),
    ("cooking", "furfural 1 octanal 0.21 nonanal 0.18 c2_cyclohexanes 0.3 acetaldehyde 3"),
    ("livestock", "ethanol 50 acetic_acid 30 butyric_acid 3 trimethylamine 2 cresols 1"),
    ("personal-care products", "d5_siloxane 1 ethanol 30 monoterpenes 0.5"),
    ("biogenic", "monoterpenes 2 monoterpene_fragment 1.5 methanol 3 acetone 1"),
    ("biogenic", "isoprene 4 mvk_macr 1"),
]
UNKNOWN = {
    "breath": "acetone 500 isoprene 100 methanol 200 acetonitrile 8 dimethyl_sulfide 10 monoterpenes 3",
    "a smoker's breath": "acetone 500 isoprene 100 acetonitrile 50 benzene 3 furan 2",
    "breath after an orange": "acetone 500 isoprene 100 monoterpenes 200",
    "paint thinner": "toluene 50 c8_aromatics 80",
    "a laboratory's solvent": "acetonitrile 100",
    "a spill with a trace of exhaust": "mek 500 benzene 1 toluene 2",
    "isoprene alone": "isoprene 5",
    "nothing": "",
}


def column(name):
    return Ion(name, parse_ion(FORMULAS[name]).mz, FORMULAS[name], 2.0, "list", 1.0, 1.0, 1.0, None)


def source(plume, watched=FORMULAS, errors=(), change=lambda ion: ion):
    words = plume.split()
    rises = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    names = list(watched or rises)
    return likely_source(
        TRACERS,
        [change(column(name)) for name in names],
        np.array([rises.get(name, 0.0) for name in names]),
        np.array([dict(errors).get(name, 0.01) for name in names]),
    )


@pytest.mark.parametrize("watched", [FORMULAS, None], ids=["all watched", "only those that rose"])
@pytest.mark.parametrize(("expected", "plume"), PLUMES)
def test_typical_plumes_are_named(expected, plume, watched):
    assert source(plume, watched)["name"] == expected


@pytest.mark.parametrize("case", UNKNOWN)
def test_look_alikes_are_unknown_and_say_why(case):
    answer = source(UNKNOWN[case])
    assert answer["name"] == "unknown"
    assert answer["evidence"]


def test_breath_is_unknown_also_without_its_acetone():
    assert source("isoprene 100", None)["name"] == "unknown"


def test_only_a_tracer_that_could_have_been_seen_counts_as_absent():
    plume = "toluene 5 c8_aromatics 4"
    assert "benzene did not rise" in source(plume)["evidence"][0]
    assert source(plume, errors={"benzene": 1.0})["name"] == "traffic"
    for answer in source(plume, None), source(plume + " benzene nan"):
        assert answer["name"] == "traffic"
        assert answer["evidence"][0] == "toluene rose by 5 ppb on average"
        assert answer["evidence"][-1].startswith("not watched: benzene")


def test_a_rise_within_the_noise_is_no_evidence():
    assert source("d5_siloxane 1 ethanol 5", errors={"d5_siloxane": 0.5})["name"] == "unknown"


def test_two_sources_at_once_are_both_reported():
    answer = source("benzene 3 toluene 6 d5_siloxane 1")
    assert answer["name"] == "unknown"
    assert [line.split(":")[0] for line in answer["evidence"][1:]] == [
        "fits traffic",
        "fits personal-care products",
    ]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda ion: replace(ion, name=f"x{ion.mz}"), "traffic"),
        (lambda ion: replace(ion, name=f"x{ion.mz}", ion=None, mz=round(ion.mz, 2)), "traffic"),
        (lambda ion: replace(ion, name=f"x{ion.mz}", ion=None, mz=round(ion.mz)), "unknown"),
        (lambda ion: replace(ion, name=f"{ion.name.title()}@NO+", ion=None, mz=ion.mz - 1), "traffic"),
        (lambda ion: replace(ion, name=f"x{ion.mz}@NO+"), "unknown"),
    ],
    ids=["formula", "m/z", "nominal mass", "name", "formula with another reagent"],
)
def test_how_a_column_is_taken_for_a_tracer(change, expected):
    assert source("benzene 6 toluene 12", None, change=change)["name"] == expected


@given(st.dictionaries(st.sampled_from(sorted(FORMULAS)), st.tuples(st.floats(), st.floats()), max_size=30))
def test_any_numbers_give_an_answer_that_does_not_depend_on_the_order(values):
    ions, numbers = [column(name) for name in values], np.array(list(values.values())).reshape(-1, 2)
    answer = likely_source(TRACERS, ions, *numbers.T)
    assert json.loads(json.dumps(answer)) == likely_source(TRACERS, ions[::-1], *numbers[::-1].T)
    assert answer["evidence"]
