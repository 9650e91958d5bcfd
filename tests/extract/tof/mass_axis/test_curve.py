"""The curve and the matches, against the textbook forms of a Gaussian process and of a mixture."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from ptrstream.extract.tof.mass_axis.curve import (
    WIGGLE,
    CurveTerms,
    Measurements,
    fit_curve,
    leave_one_out,
    weigh_priors,
)
from ptrstream.extract.tof.mass_axis.matching import _explain, _Explanations
from ptrstream.model import MassAxis

MZ = np.linspace(21, 200, 25)
ERROR = np.random.default_rng(1).uniform(1, 5, MZ.size)
DEVIATION = 30 * np.sin(MZ / 20) + np.random.default_rng(2).normal(0, ERROR)
TERMS = CurveTerms(MassAxis(7000.0, -1500.0), MZ).at(MZ)
MEASURED = Measurements(ERROR**-2, DEVIATION / ERROR**2)


def covariance(prior):
    return (TERMS * prior) @ TERMS.T + np.diag(ERROR**2)


def test_the_evidence_is_the_probability_of_the_measurements():
    each = np.array([multivariate_normal(cov=covariance(prior)).logpdf(DEVIATION) for prior in WIGGLE])
    mean_prior, evidence = weigh_priors(TERMS, MEASURED, WIGGLE)
    of_zero_curve = norm.logpdf(DEVIATION, scale=ERROR).sum()
    assert evidence == pytest.approx(logsumexp(each) - np.log(each.size) - of_zero_curve, abs=1e-4)
    np.testing.assert_allclose(mean_prior, np.exp(each - logsumexp(each)) @ WIGGLE, rtol=1e-4)


def test_each_peak_is_predicted_from_the_others_alone():
    prior = WIGGLE[20]
    ppm, variance = leave_one_out(fit_curve(TERMS, MEASURED, prior), TERMS, MEASURED)
    full = covariance(prior)
    for k in range(MZ.size):
        others = np.arange(MZ.size) != k
        gain = np.linalg.solve(full[np.ix_(others, others)], full[others, k])
        assert ppm[k] == pytest.approx(gain @ DEVIATION[others], abs=1e-3)
        assert variance[k] == pytest.approx(full[k, k] - ERROR[k] ** 2 - gain @ full[others, k], rel=1e-3)


def test_the_explanations_of_a_peak_add_up_to_its_likelihood():
    rng = np.random.default_rng(3)
    deviation, mass_var, odds = (
        rng.normal(0, 20, (6, 4)),
        rng.uniform(0, 9, (6, 4)),
        rng.uniform(0, 90, (6, 4)),
    )
    chance, kind_var = rng.dirichlet(np.ones(3), 6), rng.uniform(1, 4, (6, 3)) * [1, 30, 900]
    expected, expected_var, scatter_var = rng.normal(0, 5, 6), rng.uniform(1, 9, 6), np.full(6, 4.0)

    def each(curve):
        variance = kind_var[:, None] + (mass_var + (expected_var + scatter_var + 2.0**2)[:, None])[:, :, None]
        density = norm.pdf((deviation - curve[:, None])[:, :, None], scale=np.sqrt(variance))
        return odds[:, :, None] * chance[:, None] * density

    found = _Explanations(
        *_explain(deviation, mass_var, odds, chance, kind_var, expected, expected_var, scatter_var, 2.0)
    )
    below, at, above = (np.log(1 + each(expected + step).sum(axis=(1, 2))) for step in (-0.01, 0.0, 0.01))
    near = each(expected)[:, :, :2].sum(axis=2) / np.exp(at)[:, None]
    np.testing.assert_allclose(np.log(found.likelihood), at, atol=1e-6)
    np.testing.assert_allclose(found.slope, (above - below) / 0.02, atol=1e-5)
    np.testing.assert_allclose(found.curvature, (2 * at - above - below) / 1e-4, atol=1e-5)
    np.testing.assert_allclose(found.probability, near.max(axis=1), atol=1e-6)
    assert found.best.tolist() == near.argmax(axis=1).tolist()
