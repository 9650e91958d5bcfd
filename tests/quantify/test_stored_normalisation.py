import dataclasses

import pytest

from ptrstream.model import Basis
from ptrstream.products.averages.mean import average
from tests.support.results import METHOD, result_of


def test_intensities_share_no_reagent_error_since_each_is_divided_by_its_own():
    method = dataclasses.replace(METHOD, basis=Basis((), METHOD.reagents, counted=False))
    weak = {"reagent_cps": [100], "reagent_cps_err": [10], "instrument": {"reagent_cps": 100.0}}
    results = [result_of(seq, method, cps=[1e4, 1e4], **weak) for seq in range(100)]
    assert average(results).ppb_err == pytest.approx(0.25 / 100**0.5)
