import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from ptrstream._support import snapshot
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.model import Basis, Origin, Peak, Reagent
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.sensitivity.collision_rate import collision_rate
from tests.benchmarks.left_out import root
from tests.support.drift_tube import PER_K, Bench, peak

MANUAL = (Path(__file__).parents[2] / "docs/guide/sensitivities.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
PEAKS = [
    peak("formaldehyde", "CH3O+", 2.0),
    peak("o2", "O2+"),
    peak("methanol", "CH5O+"),
    peak("acetone", "C3H7O+"),
    peak("isoprene", "C5H9+", 2.0),
    peak("m81", "C6H9+"),
    peak("toluene", "C7H9+"),
    peak("styrene", "C8H9+"),
    peak("m111", "C8H15+"),
    peak("m125", "C9H17+"),
    peak("monoterpenes", "C10H17+", fraction=0.5, multiplier=2.0),
]


def example(words):
    (text,) = [text for text in EXAMPLES if words in text]
    return tomllib.loads(text)


def light(carbons):
    """The share of a hydrocarbon ion without carbon-13."""
    return 0.9893**carbons


@pytest.mark.parametrize("text", EXAMPLES)
def test_the_manuals_examples_load_and_find_their_ions(text):
    bench = Bench(PEAKS, **tomllib.loads(text))
    assert np.isfinite(list(bench.measure({}, H2O=5.0).values())).all()
    assert [event.message for event in bench.events] == []


def test_aldehyde_fragments_are_taken_off_isoprene_in_calibrations_too():
    bench = Bench(PEAKS, standard={"ppb": {"isoprene": 10.0}}, **example("C8H15+"))
    bench.calibrate({"isoprene": 100.0 + 30.0, "m111": 20.0})
    ppb = bench.measure({"isoprene": 20.0 + 15.0 + 60.0, "m111": 10.0, "m125": 20.0})
    assert ppb["isoprene"] == pytest.approx(2.0, rel=0.001)
    assert bench.by_name(bench.result.cps)["isoprene"] == 95.0
    error = bench.by_name(bench.result.ppb_err)["isoprene"]
    assert error == pytest.approx(0.002 * math.hypot(95, 15, 60) / 10.0, rel=0.01)
    assert bench.measure({"m125": 10.0})["isoprene"] == pytest.approx(-3.0, rel=0.001)


def test_oxygen_is_taken_off_methanol():
    alone = Bench(PEAKS).measure({"methanol": 50.0})["methanol"]
    ppb = Bench(PEAKS, **example("O2+")).measure({"methanol": 50.0 + 76.0, "o2": 1e5})
    assert ppb["methanol"] == pytest.approx(alone, rel=1e-4)


@pytest.mark.parametrize("name", ["monoterpenes", "terpenes"])
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_a_sum_counts_each_fragment_by_its_own_transmission(name, share):
    settings = example("C6H9+")
    settings["compounds"][0]["name"] = name
    made = 2.4 * PER_K
    rates = {
        "monoterpenes": made * share * root(137.13) * light(10),
        "m81": made * (1 - share) * root(81.07) * light(6),
    }
    assert Bench(PEAKS, (), **settings).measure(rates)[name] == pytest.approx(1.0, rel=0.005)


def test_a_sum_in_the_standard_is_a_plain_sum():
    bench = Bench(PEAKS, (), standard={"ppb": {"monoterpenes": 10.0}}, **example("C6H9+"))
    bench.calibrate({"monoterpenes": 70.0, "m81": 100.0})
    assert bench.measure({"monoterpenes": 10.0, "m81": 7.0})["monoterpenes"] == pytest.approx(1.0, rel=0.001)


@pytest.mark.parametrize("in_standard", [False, True])
def test_fragments_give_the_fraction_with_the_transmission_that_the_standards_show(in_standard):
    def passed(mz):
        return root(mz) / (1.0 + math.exp((42.0 - mz) / 5.0))

    peaks = [Peak(f"m{mz}", float(mz), k=2.0) for mz in (33, 42, 45, 59, 79, 107)] + [PEAKS[4]]
    rates = {p.name: 2.0 * PER_K * passed(p.mz) for p in peaks}
    rates["isoprene"] *= 0.4 * light(5)
    fragment = 2.0 * PER_K * 0.6 * passed(41.04) * light(3)
    compounds = [{"name": "isoprene", "fragments": {"C3H5+": fragment / rates["isoprene"]}}]
    standard = {"ppb": dict.fromkeys(list(rates)[: 6 + in_standard], 1.0)}
    bench = Bench(peaks, (), compounds=compounds, standard=standard)
    curve = bench.calibrate(rates)
    assert curve["fractions"]["isoprene"] == pytest.approx(0.4, abs=0.01)
    assert curve["excluded"] == []
    assert bench.measure(rates)["isoprene"] == pytest.approx(1.0, rel=0.02)


def test_formaldehyde_follows_the_humidity():
    bench = Bench(PEAKS, standard={"ppb": {"formaldehyde": 10.0}}, **example("formaldehyde"))
    dry = 2.0 * PER_K * 0.9893 * 0.9976
    assert bench.measure({"formaldehyde": dry * 0.75}, H2O=5.0)["formaldehyde"] == pytest.approx(1, rel=0.005)
    bench.calibrate({"formaldehyde": 40.0}, H2O=10.0)
    for humidity, rate in ((0.0, 8.0), (10.0, 4.0), (17.5, 3.0), (40.0, 2.0)):
        assert bench.measure({"formaldehyde": rate}, H2O=humidity)["formaldehyde"] == pytest.approx(
            1, rel=0.001
        )
    assert math.isnan(bench.measure({"formaldehyde": 4.0}, H2O=math.nan)["formaldehyde"])
    assert bench.has_message("humidity is unknown")


@pytest.mark.parametrize("more", [{"subtract": {"nonesuch": 1.0}}, {"fragments": {"nonesuch": 1.0}}])
def test_a_compound_that_lacks_a_term_is_empty(more):
    bench = Bench(PEAKS, compounds=[{"name": "isoprene"} | more])
    ppb = bench.measure({"isoprene": 10.0, "toluene": 10.0})
    assert math.isnan(ppb["isoprene"])
    assert ppb["toluene"] > 0.0
    assert bench.has_message("'nonesuch'")


def test_an_ion_named_twice_counts_once():
    bench = Bench(PEAKS, compounds=[{"name": "again", "ions": ["toluene", "C7H9+"]}])
    ppb = bench.measure({"toluene": 10.0})
    assert ppb["again"] == ppb["toluene"]


@pytest.mark.parametrize(
    "keys",
    [
        {"fragments": {"C3H5+": 1.0}, "fraction": 0.5},
        {"fragments": {"C3H5+": 1.0}, "ions": ["a", "b"]},
        {"fragments": {"C3H5+": -1.0}},
        {"dipole_d": 1.0},
        {"humidity": [[1, 1]]},
    ],
)
def test_contradictions_are_refused(keys):
    with pytest.raises(ValidationError):
        Config.model_validate({"compounds": [{"name": "isoprene"} | keys]})


def rate(polarizability_a3, dipole_d, mass, e_n_td, temperature_c=25.0):
    return collision_rate(polarizability_a3, dipole_d, (19.02, mass), e_n_td, temperature_c, 2.8)


@pytest.mark.parametrize(
    ("molecule", "k"),
    [((10.4, 0.0, 78.05), 1.97), ((12.3, 0.375, 92.06), 2.12), ((17.5, 0.0, 128.06), 2.59)],
)
def test_estimates_for_the_aromatics_of_taipale_table_2(molecule, k):
    assert rate(*molecule, 106.0, 50.0) == pytest.approx(k, rel=0.08)


@pytest.mark.parametrize(
    ("molecule", "k"),
    [((3.29, 1.70, 32.03), 2.33), ((4.40, 3.92, 41.03), 4.74), ((4.59, 2.75, 44.03), 3.36)],
)
def test_polar_molecules_are_slower_in_the_field_than_in_taipale_table_2(molecule, k):
    """By 0 to 39%, says Yuan 2017."""
    assert 0.61 * k < rate(*molecule, 140.0, 90.0) < rate(*molecule, 100.0, 90.0) < 1.02 * k


def test_acetonitrile_is_at_the_top_of_jensens_range():
    assert rate(4.40, 3.92, 41.03, 160.0, 60.0) == pytest.approx(3.82, rel=0.05)


def test_an_estimated_k_is_used_and_recorded():
    bench = Bench(PEAKS, compounds=[{"name": "toluene", "polarizability_a3": 12.3, "dipole_d": 0.375}])
    assert bench.measure({"toluene": 2.12 * PER_K * light(7)})["toluene"] == pytest.approx(1.0, rel=0.03)
    assert (bench.result.method.ions[6].k_source, bench.origin("toluene")) == ("estimated", Origin.KINETICS)


def test_compounds_and_the_curve_survive_a_snapshot():
    compounds = [example(words)["compounds"][0] for words in ("fragments", "formaldehyde", "C6H9+")]
    bench = Bench(PEAKS, humidity={"channel": "H2O"}, compounds=compounds, standard={"ppb": {"toluene": 1.0}})
    rates = dict.fromkeys((p.name for p in PEAKS), 9.0)
    bench.calibrate(rates, H2O=5.0)
    saved = snapshot.dump(bench.stage, {"basis": bench.basis, "config": bench.config})
    before = bench.measure(rates, H2O=5.0)
    bench.stage = snapshot.load(saved, {"basis": bench.basis, "config": bench.config})
    assert bench.measure(rates, H2O=5.0) == before
    assert bench.origin("isoprene") == Origin.CURVE


@pytest.mark.parametrize(
    ("molecule", "k"),
    [
        pytest.param((4.25, 0.0, 28.03), 1.44, id="ethene"),
        pytest.param((9.0, 0.55, 84.00), 1.88, id="thiophene"),
        pytest.param((2.59, 2.985, 27.01), 3.33, id="hydrogen cyanide"),
        pytest.param((5.67, 3.68, 59.04), 3.70, id="acetamide"),
        pytest.param((4.08, 3.73, 45.02), 3.73, id="formamide"),
        pytest.param((6.24, 3.92, 53.03), 4.16, id="acrylonitrile"),
        pytest.param((6.24, 4.05, 55.04), 4.08, id="propanenitrile"),
        pytest.param((12.92, 4.22, 123.03), 4.36, id="nitrobenzene"),
    ],
)
def test_estimates_are_the_ptr_librarys_collision_rates(molecule, k):
    """Pagonis 2019, as tabulated in ptr-ms-analysis. The molecular properties are not from that table."""
    assert rate(*molecule, 120.0, 50.0) == pytest.approx(k, rel=0.05)


def columns_k(peaks, *, own_table=False, like_vendor=False, **settings):
    basis = Basis(tuple(peaks), (Reagent(21.022, 487.0),), own_table=own_table)
    columns = ResultColumns(Config.model_validate(settings), basis, None, like_vendor, Notices())
    return [(ion.k, ion.k_source == "assumed") for ion in columns.ions]


@pytest.mark.parametrize(
    "keys", [{"fraction": 0.5}, {"fragments": {"C6H9+": 1.0}}, {"ions": ["monoterpenes", "m81"]}]
)
def test_monoterpenes_stay_flagged_until_their_fragments_are_given(keys):
    peaks = [Peak("monoterpenes", 137.13248, "C10H17+"), Peak("m81", 81.06988, "C6H9+")]
    assert columns_k(peaks)[0] == (2.0, True)
    assert columns_k(peaks, compounds=[{"name": "monoterpenes"} | keys])[0] == (2.6, False)


def test_the_vendors_default_k_is_used_and_flagged():
    peaks = [
        Peak("acetone", 59.04914, "C3H7O+", k=2.0),
        Peak("toluene", 93.06988, "C7H9+", k=2.0, multiplier=1.3),
        Peak("unknown", 101.06, k=2.0),
    ]
    assert columns_k(peaks, own_table=True) == [(2.0, True)] * 3
    assert columns_k(peaks, own_table=True, like_vendor=True) == [(2.0, True)] * 3
    assert columns_k(peaks) == [(2.0, False)] * 3
