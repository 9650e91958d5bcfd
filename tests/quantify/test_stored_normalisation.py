import dataclasses
import json

import numpy as np
import pytest

from ptrstream.model import Basis, Reagent
from ptrstream.products.averages.mean import average
from tests.support.results import METHOD, method_of, result_of


def test_intensities_share_no_reagent_error_since_each_is_divided_by_its_own():
    method = dataclasses.replace(METHOD, basis=Basis((), METHOD.reagents, counted=False))
    weak = {"reagent_cps": [100], "reagent_cps_err": [10], "instrument": {"reagent_cps": 100.0}}
    results = [result_of(seq, method, cps=[1e4, 1e4], **weak) for seq in range(100)]
    assert average(results).ppb_err == pytest.approx(0.25 / 100**0.5)


def averaged_error(settings, method=METHOD, **fields):
    """Return the error of the mean of 100 results, over that of independent ones.

    The two ions are so strong that nearly all of their error is that of the signal they are normalised to.
    """
    method = dataclasses.replace(method, settings=json.dumps(settings))
    fields = {"cps": [1e8, 1e8], "instrument": {"reagent_cps": 100.0}} | fields
    return average(result_of(seq, method, **fields) for seq in range(100)).ppb_err[0] / (0.25 / 100**0.5)


def error_of_running_means(window):
    """The same for running means over `window` independent values, from the weights that each value gets."""
    weights = np.convolve(np.ones(100), np.ones(window) / window) / 100
    return np.sqrt(weights @ weights * window * 100)


def test_the_vendors_recipe_shares_no_reagent_error():
    weak = {"reagent_cps": [100], "reagent_cps_err": [2.99]}
    assert averaged_error({}, **weak) == pytest.approx(error_of_running_means(9), rel=1e-3)
    assert averaged_error({"like_vendor": True}, **weak) == pytest.approx(1)


def test_the_reagent_ions_are_weighted_by_their_transmission():
    # The cluster counts a quarter: 100 + 400 / 4 with an error of 23.9 / 4 is 3%, which takes 9 spectra.
    method = dataclasses.replace(METHOD, reagents=(Reagent(21.022, 1.0), Reagent(39.033, 1.0)))
    settings = {"transmission": {"points": [[21, 0.2], [39, 0.8]]}}
    error = averaged_error(settings, method, reagent_cps=[100, 400], reagent_cps_err=[0, 23.9])
    assert error == pytest.approx(error_of_running_means(9), rel=1e-3)


@pytest.mark.parametrize("name", ["toluene", "C7H9+"])
@pytest.mark.parametrize("formula", ["C7H9+", None])
def test_an_internal_standard_is_found_by_its_common_name_and_its_mass(name, formula):
    first, second = method_of("a", "b", mz=[59.049, 93.0699]).ions
    method = dataclasses.replace(METHOD, ions=(first, dataclasses.replace(second, ion=formula)))
    settings = {"normalisation": {"method": "internal", "ion": name}}
    error = averaged_error(settings, method, cps=[1e8, 100], cps_err=[25, 2.99])
    assert error == pytest.approx(error_of_running_means(9), rel=1e-3)
