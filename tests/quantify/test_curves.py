import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from ptrstream.model import Flag, Origin, Peak
from ptrstream.quantify.calibration.regression import orthogonal_line
from ptrstream.quantify.sensitivity.sigmoids import fit_sigmoids
from ptrstream.quantify.sensitivity.taipale_curve import fit_taipale
from tests.benchmarks.left_out import INSTRUMENTS, errors, root
from tests.support.drift_tube import FLAT, PER_K, Bench, peak

K = {33: 2.33, 42: 4.74, 45: 3.36, 71: 3.69, 73: 3.48, 79: 1.97, 93: 2.12, 107: 2.29}
PEAKS = [Peak(f"m{mz}", float(mz), k=k) for mz, k in (K | {63: 2.5, 87: 3.0, 137: 2.4}).items()]
STANDARD = {"ppb": {f"m{mz}": 1.0 for mz in K}}


def rates(passed=lambda mz: 1.0, level=0.7):
    return {p.name: level * PER_K * p.k * passed(p.mz) for p in PEAKS}


@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize(("count", "k_scatter"), [(5, 0.0), (13, 0.0), (13, 0.05)])
def test_left_out_compounds_are_within_8_percent(instrument, count, k_scatter):
    assert np.abs(np.concatenate(errors(instrument, count, k_scatter, 0))).max() < 0.08


@pytest.mark.parametrize("instrument", ["as the file's", "square root"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_few_standards_do_not_bend_a_transmission_that_is_right(instrument, count):
    assert np.abs(np.concatenate(errors(instrument, count, 0.0, 0))).max() < 0.03


def test_scatter_is_not_taken_for_a_shape_and_the_stated_error_covers_the_truth():
    rng, mz, at = np.random.default_rng(1), np.array(list(K), float), np.linspace(33.0, 107.0, 20)
    misses, sigmas = [], []
    for _ in range(20):
        y = np.exp(rng.normal(0.0, 0.08, mz.size))
        fit = fit_sigmoids(mz, y, np.full(mz.size, 0.01), ())
        misses.append(fit.mean[0] + np.log(fit.transmission(at)))
        sigmas.append(fit.error(at))
    # What a straight line through the same points would miss by.
    assert np.sqrt(np.mean(np.square(misses))) < 0.08 * np.sqrt(2 / mz.size)
    assert np.mean(np.abs(misses) < 2.0 * np.array(sigmas)) > 0.9


@pytest.mark.parametrize("method", ["toolkit", "taipale", "kinetics"])
@pytest.mark.parametrize("points", [(), FLAT])
def test_the_duty_cycle_is_applied_exactly_once(method, points):
    true = rates(root if not points else lambda mz: 1.0, level=1.0)
    settings = {"method": method, "high_mass_shares": [1, 1]}
    bench = Bench(PEAKS, points, standard=STANDARD, sensitivity=settings)
    assert bench.measure(true)["m137"] == pytest.approx(1.0, rel=0.005)
    bench.calibrate(true)
    assert list(bench.measure(true).values()) == pytest.approx([1.0] * len(PEAKS), rel=0.01)
    assert bench.origin("m137") == (Origin.KINETICS if method == "kinetics" else Origin.CURVE)


def test_each_calibration_refits_and_the_record_shows_the_cutoff():
    bench = Bench(PEAKS, standard=STANDARD)
    assert bench.calibrate(rates())["low"] is None
    true = rates(lambda mz: 1.0 / (1.0 + np.exp((30.0 - mz) / 6.0)), level=0.9)
    curve = bench.calibrate(true)
    assert bench.measure(true)["m63"] == pytest.approx(1.0, rel=0.02)
    assert curve["low"] == pytest.approx([30.0, 6.0], abs=1.5)
    assert curve["high"] is None
    assert curve["slope"] == pytest.approx(0.9 * PER_K, rel=0.02)
    assert max(map(abs, curve["residuals"].values())) < 0.03
    json.dumps(curve, allow_nan=False)
    flags, accuracy = bench.by_name(bench.result.ion_flags), bench.by_name(bench.result.quality.accuracy)
    assert (flags["m87"], flags["m137"]) == (0, Flag.BEYOND_CURVE)
    assert accuracy["m79"] < accuracy["m87"] < accuracy["m137"]


@pytest.mark.parametrize("exclude", [[], ["m73"]])
def test_a_standard_off_the_curve_is_left_out_by_name_or_by_itself(exclude):
    true = rates()
    true["m73"] *= 0.6
    bench = Bench(PEAKS, standard=STANDARD, sensitivity={"exclude": exclude})
    curve = bench.calibrate(true)
    assert curve["excluded"] == ["m73"]
    assert curve["residuals"]["m73"] == pytest.approx(1 / 0.6 - 1, abs=0.02)
    assert bench.has_message("'m73' is too far off") == (not exclude)
    assert list(bench.measure(true).values()) == pytest.approx([1.0] * len(PEAKS), rel=0.01)


def test_an_offset_in_the_line_against_k():
    true = {p.name: 5.0 * p.k + 3.0 for p in PEAKS}
    bench = Bench(PEAKS, standard=STANDARD, sensitivity={"through_origin": False})
    curve = bench.calibrate(true)
    assert (curve["slope"], curve["offset"]) == pytest.approx((5.0, 3.0), rel=0.05)


def test_the_plateau_chooses_the_standards_that_set_the_slope():
    true = rates()
    for name in ("m33", "m45", "m107"):
        true[name] *= 1.1
    curve = Bench(PEAKS, standard=STANDARD, sensitivity={"plateau": [58, 100]}).calibrate(true)
    assert np.mean([curve["residuals"][f"m{mz}"] for mz in (71, 73, 79, 93)]) == pytest.approx(0, abs=0.003)


def test_laboratory_sensitivities_are_scaled_to_the_field():
    true = rates() | {"m87": 5.0}
    laboratory = {name: true[name] / 0.8 for name in ("m42", "m45", "m79", "m93", "m87")}
    bench = Bench(PEAKS, standard=STANDARD, sensitivity={"laboratory": laboratory})
    assert bench.calibrate(true)["laboratory"]["slope"] == pytest.approx(0.8, rel=0.005)
    assert bench.measure(true)["m87"] == pytest.approx(1.0, rel=0.005)
    assert bench.origin("m87") == Origin.LABORATORY


def test_the_toolkit_needs_neither_reactor_nor_reagent():
    bench = Bench(PEAKS, standard=STANDARD, reactor={}, normalisation={"method": "none"})
    bench.calibrate(rates(level=300.0))
    assert bench.measure(rates(level=300.0))["m87"] == pytest.approx(1.0, rel=0.01)


@pytest.mark.parametrize(("fraction", "excluded"), [(1.0, []), (0.5, ["pinene"])])
def test_a_standard_known_to_fragment_counts_only_if_it_is_not_low(fraction, excluded):
    peaks = [*PEAKS[:-1], peak("pinene", "C10H17+", 2.4)]
    true = rates() | {"pinene": 0.7 * PER_K * 2.4 * 0.896 * fraction}
    bench = Bench(peaks, standard={"ppb": STANDARD["ppb"] | {"pinene": 1.0}})
    assert bench.calibrate(true)["excluded"] == excluded


def test_standards_of_unknown_k_say_nothing_of_a_known_one():
    peaks = [Peak("a", 59.0), Peak("b", 61.0), Peak("c", 79.0, k=2.0)]
    bench = Bench(peaks, standard={"ppb": {"a": 1.0}})
    bench.calibrate({"a": 3.0 * PER_K})
    ppb = bench.measure({"b": 3.0 * PER_K, "c": 2.0 * PER_K})
    assert (ppb["b"], ppb["c"]) == pytest.approx((1.0, 1.0), rel=0.01)
    assert (bench.origin("b"), bench.origin("c")) == (Origin.ASSUMED_K, Origin.KINETICS)
    assert bench.has_message("no standard has a known k")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sensitivity": {"method": "taipale"}, "reactor": {}}, "reactor's length"),
        ({"sensitivity": {"method": "taipale", "exclude": list(STANDARD["ppb"])[2:]}}, "needs 3 standards"),
        ({"sensitivity": {"exclude": list(STANDARD["ppb"])}}, "every standard is excluded"),
    ],
)
def test_a_notice_says_why_there_is_no_curve(settings, words):
    bench = Bench(PEAKS, standard=STANDARD, **settings)
    bench.calibrate(rates())
    assert bench.has_message(words)
    assert bench.origin("m33") == Origin.STANDARD
    assert bench.origin("m87") != Origin.CURVE


def test_taipales_six_anchors():
    mz = np.array([33.0, 42.0, 45.0, 71.0, 73.0, 79.0, 93.0, 107.0])
    curve = fit_taipale(mz, np.array([1.2, 1.3, 1.5, 1.6, 1.7, 2.0, 1.8, 1.4]), (0.7, 0.4), 19.0)
    assert curve.mz == pytest.approx([19, 58, 86, 100, 129, 170])
    assert curve.relative == pytest.approx([1.0, 1.55, 1.9, 1.6, 0.98, 0.56])
    longer = fit_taipale(np.append(mz, 129.0), np.array([1, 1, 1, 1, 1, 2, 2, 1.5, 1.2]), (0.7, 0.4), 19.0)
    assert (*longer.mz[-2:], *longer.relative[-2:]) == pytest.approx((151, 170, 0.84, 0.6))


@pytest.mark.parametrize("benzene", [20.0, 21.0, 22.0])
def test_taipales_sensitivities_give_his_kind_of_curve(benzene):
    """Sect. 3.1 gives ranges: 17 to 23 for M33 and M79, 28 to 40 for M42 to M73, then a fall from M93.

    The values themselves are only in a figure, so these are chosen within the ranges.
    """
    shape = {33: 0.9, 42: 1.7, 45: 1.45, 71: 1.6, 73: 1.6, 79: 1.0, 93: 1.05, 107: 0.9}
    sensitivity = {f"m{mz}": benzene * share for mz, share in shape.items()}
    aromatic = [{"name": name, "cluster_weight": 0} for name in ("m79", "m93")]
    bench = Bench(
        PEAKS, cluster=0.1, standard=STANDARD, sensitivity={"method": "taipale"}, compounds=aromatic
    )
    reagent = {name: 1.0 if name in ("m79", "m93") else 1.0 + 0.1 / 1.35 for name in sensitivity}
    curve = bench.calibrate({name: value * reagent[name] for name, value in sensitivity.items()})
    mz, relative = np.array(curve["anchors"]).T
    assert (len(mz), mz[0], relative[0], mz[-1]) == (6, 19, 1, 170)
    assert mz[relative.argmax()] in (83, 86)
    assert (np.diff(relative[:3]) > 0).all()
    assert (np.diff(relative[2:]) < 0).all()
    assert max(map(abs, curve["residuals"].values())) < 0.21
    assert 1.25 < curve["cluster_transmission"] < 1.46


def test_the_iteration_finds_the_true_cluster_transmission():
    def passed(mz):
        return np.interp(mz, [19, 86, 170], [1.0, 2.34, 0.6])

    alpha, cluster = passed(37), 0.5
    true = {name: rate * (1.0 + cluster / alpha) for name, rate in rates(passed, 1.0).items()}
    bench = Bench(PEAKS, cluster=cluster, standard=STANDARD, sensitivity={"method": "taipale"})
    assert bench.calibrate(true)["cluster_transmission"] == pytest.approx(alpha, rel=0.05)
    assert bench.measure(true)["m79"] == pytest.approx(1.0, rel=0.002)


@given(st.integers(0, 2**32), st.booleans())
def test_the_line_minimises_the_weighted_orthogonal_distance(seed, through_origin):
    rng = np.random.default_rng(seed)
    x, x_err, y_err = np.linspace(1, 5, 8), rng.uniform(0.05, 0.3, 8), rng.uniform(0.1, 1.0, 8)
    x, y = rng.normal(x, x_err), rng.normal(3.0 * x, y_err)

    def distance(line):
        offset = 0.0 if through_origin else line[1]
        return ((y - line[0] * x - offset) ** 2 / (y_err**2 + (line[0] * x_err) ** 2)).sum()

    line = orthogonal_line(x, x_err, y, y_err, through_origin=through_origin)
    assert (line.slope, line.offset) == pytest.approx(minimize(distance, [3.0, 0.0]).x, abs=1e-3)
