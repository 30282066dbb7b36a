import numpy as np
import pytest
from bilby.core.prior import DeltaFunction, Uniform

from monitor.fitting.priors import pulse_priors
from monitor.fitting.samplers.prior_transform import PriorTransform
from monitor.records.shapelet import Prior

PRIORS = pulse_priors(Prior(2, 0, 0.1, 1.0, 2.0, 0.01, 1.0, later_orders=(1, 1)), flux_range=4.0)


def drawn(chosen, origin=0.0, count=3000):
    quantiles = PriorTransform(list(PRIORS), PRIORS, chosen, 1.0, origin)
    points = np.random.default_rng(0).random((count, quantiles.dimensions)).tolist()
    values, ln_weight = zip(*map(quantiles, points), strict=True)
    return dict(zip(PRIORS, np.transpose(values), strict=True)), np.exp(ln_weight)


def test_the_weighted_cube_is_the_slab_and_spike_prior():
    values, weight = drawn(
        dict.fromkeys(["toa_S0", "toa_S1", "toa_S2"], DeltaFunction(1)), count=20000
    )
    assert weight.mean() == pytest.approx(1, abs=0.06)
    assert np.average(values["C1_S0"] == 0, weights=weight) == pytest.approx(0.1, abs=0.02)
    assert np.average(values["C1_S0"], weights=weight) == pytest.approx(0.9 * 2, abs=0.15)
    assert np.average(values["beta_S0"] < 0.1, weights=weight) == pytest.approx(0.5, abs=0.03)


def test_arrival_times_are_sorted_uniform_values():
    values, _ = drawn({})
    times = np.array([values[f"toa_S{shapelet}"] for shapelet in range(3)])
    assert (np.diff(times, axis=0) >= 0).all()
    assert times.mean(axis=1) == pytest.approx([1.25, 1.5, 1.75], abs=0.015)


def test_chosen_arrival_times_count_from_their_origin_and_stay_in_order():
    values, _ = drawn({"toa_S0": DeltaFunction(101.5), "toa_S1": Uniform(101, 101.75)}, origin=100)
    assert set(values["toa_S0"]) == {1.5}
    assert (values["toa_S1"].min(), values["toa_S1"].max()) == pytest.approx((1.5, 1.75), abs=0.01)
    assert (values["toa_S2"] >= values["toa_S1"]).all()
