import numpy as np
import pandas as pd
import pytest

from monitor.fitting.fit import fit_result
from monitor.fitting.model import Method
from monitor.fitting.validation import orders, pp_test, sensitivity


def test_the_pp_test_fails_a_posterior_that_is_too_narrow():
    ranks = pd.DataFrame(np.random.default_rng(0).random((100, 8)))
    assert pp_test.p_values(ranks)[1] > 0.01
    assert pp_test.p_values(0.5 + 0.5 * np.sin(np.pi * (ranks - 0.5)))[1] < 0.01


def test_a_threshold_is_where_the_median_crosses():
    peaks = np.repeat([0.1, 0.3, 0.5], 3)
    table = pd.DataFrame({"peak_sigma": peaks, "search": 100 * peaks**2 - 16 + [-9, 0, 2] * 3})
    assert sensitivity.threshold_sigma(table, "search", 0) == pytest.approx(0.4)
    assert np.isnan(sensitivity.threshold_sigma(table, "search", 50))


@pytest.mark.long
def test_three_shapelets_beat_one_of_as_many_orders():
    one, three = (
        fit_result(orders.three_component_window(model), Method("dynesty", {"nlive": 100}))
        for model in ((15,), orders.THREE)
    )
    assert three.log_bayes_factor > one.log_bayes_factor + 10
