"""The fit of a glitch's rise: on simulated arrival times, and on the real ones of 2016."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

import monitor
from monitor.fitting.plots.style import styled
from monitor.solution.plots import draw_rise
from monitor.solution.rise import MODELS, fit_rise, rise_time_limit_s, sample_model
from monitor.solution.rise_model import BinnedPulses, Shape, shape_at
from tests.solution.rises import SIZE, misses, quick_fit, simulated, stored_pulses

ASHTON_EPOCH_MJD = 57734.4849906


def test_a_shapes_residual_is_minus_the_integral_of_its_frequency():
    shape = Shape(epoch_s=3, rise_s=5, overshoot=2, decay_s=40, slow_down=0.5, lead_s=20)
    time_s = np.linspace(-100, 300, 400_001)
    integral_s = cumulative_trapezoid(shape.frequency(time_s), time_s, initial=0)
    assert shape.residual_s(time_s) == pytest.approx(-integral_s, abs=2e-3)


def test_a_limit_that_only_the_prior_would_set_is_not_given():
    def limit_s(longest_s):
        return rise_time_limit_s([Shape(0, rise_s) for rise_s in np.geomspace(0.3, longest_s, 999)])

    assert limit_s(100) == pytest.approx(90, rel=0.02)
    assert limit_s(1000) is None


def test_the_covariance_of_the_bins_is_the_plain_sum_over_pairs_of_pulses():
    noise = BinnedPulses(simulated(reach_s=70), True).noise
    bins = np.arange(len(noise.turn)) // 100
    means = (bins == np.unique(bins)[:, None]) * noise.weight
    means /= means.sum(axis=1, keepdims=True)
    pairs_s2 = noise.autocovariance_s2[np.abs(noise.turn[:, None] - noise.turn)]
    assert noise.covariance_s2(bins) == pytest.approx(means @ pairs_s2 @ means.T, abs=1e-18)


@pytest.mark.parametrize("wander_s", [0, 5e-5])
def test_the_noise_model_whitens_the_bins_despite_outliers_and_a_fade(wander_s):
    pulses = simulated(wander_s=wander_s, reach_s=1200)
    random = np.random.default_rng(1)
    snr = random.lognormal(np.where(np.abs(pulses.time_s - 300) < 200, 1.7, 3.5), 0.3)
    added_s = random.normal(0, 4e-3 / snr)
    wild = random.random(len(snr)) < 0.02
    added_s[wild] = random.uniform(0, 0.04, wild.sum())
    binned = BinnedPulses(replace(pulses, residual_s=pulses.residual_s + added_s, snr=snr), True)
    truth_s = SIZE * Shape(-7, 1e-3).residual_s(binned.time_s)
    left_s = binned.without_spin_s(truth_s) - truth_s
    chi_square = left_s @ np.linalg.solve(binned.covariance_s2, left_s)
    assert chi_square / len(left_s) == pytest.approx(1, abs=0.25)
    assert np.median(binned.noise.radiometer_s2 * snr**2) == pytest.approx(4e-3**2, rel=0.2)


@pytest.mark.slow
def test_a_glitch_with_correlated_noise_and_no_overshoot_gets_none(tmp_path):
    pulses = simulated(wander_s=3e-5)
    shares = []
    rise = fit_rise(pulses, shares.append, live_points=100)
    assert max(rise.log10_bf_overshoot, rise.log10_bf_slow_down) < 0.5
    assert misses(rise).max() < 2
    assert json.loads(json.dumps(rise.summary()))["overshoot_decay_s"] is None
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    with styled():
        draw_rise(pulses, rise).savefig(tmp_path / "rise.pdf")


@pytest.mark.slow
def test_a_large_overshoot_is_found_and_is_no_part_of_the_lasting_step():
    rise = quick_fit(simulated(overshoot=4))
    assert rise.log10_bf_overshoot > 10
    assert rise.log10_bf_slow_down < 0.5
    assert misses(rise).max() < 2
    assert abs(rise.overshoot_decay_s - 60) < 2 * rise.overshoot_decay_s_error
    miss = rise.overshoot_delta_nu_over_nu - 4 * SIZE
    assert abs(miss) < 2 * rise.overshoot_delta_nu_over_nu_error


@pytest.mark.long
def test_a_slow_down_is_found_and_the_fit_is_repeatable():
    rise = quick_fit(simulated(slow_down=3))
    assert rise.log10_bf_slow_down > 10
    assert rise.log10_bf_overshoot < 0.5
    assert misses(rise).max() < 2
    assert rise == quick_fit(simulated(slow_down=3))
    print(rise)


@pytest.mark.long
def test_a_slow_rise_is_found():
    rise = quick_fit(simulated(rise_s=150))
    assert 150 < rise.rise_time_limit_s < 300
    assert np.quantile([shape.rise_s for shape in rise.posterior.shapes], 0.05) > 50
    assert max(rise.log10_bf_overshoot, rise.log10_bf_slow_down) < 0.5
    assert misses(rise).max() < 2
    print(rise)


@pytest.mark.long
@pytest.mark.parametrize("wander_s", [0, 3e-5])
def test_twenty_glitches_get_no_overshoot_and_errors_that_cover_the_truth(wander_s):
    rises_s = np.geomspace(1, 60, 20)
    fits = [quick_fit(simulated(*each, wander_s=wander_s)) for each in enumerate(rises_s)]
    log10_bf = np.max([(fit.log10_bf_overshoot, fit.log10_bf_slow_down) for fit in fits], axis=0)
    within = [(np.array([misses(fit) for fit in fits]) < sigma).sum(axis=0) for sigma in (1, 2)]
    limits_s = np.array([fit.rise_time_limit_s for fit in fits], float)
    print(log10_bf, within, (limits_s > rises_s).sum(), limits_s.round())
    assert log10_bf.max() < 1
    assert within[0].min() >= 10
    assert within[1].min() >= 17
    assert (limits_s > rises_s).sum() >= 17


@pytest.mark.long
def test_ten_minutes_of_pulses_with_slow_noise_get_no_overshoot(tmp_path):
    """So little data can hide the slow noise, which the fit must allow for all the same."""
    for seed in range(14):
        pulses = simulated(seed, wander_s=5e-5, reach_s=300)
        rise = quick_fit(pulses)
        assert max(rise.log10_bf_overshoot, rise.log10_bf_slow_down) < 1
        assert misses(rise).max() < 3
    with styled():
        draw_rise(pulses, rise).savefig(tmp_path / "rise.png")


@pytest.mark.long
def test_taken_as_white_such_noise_does_give_false_claims():
    fits = [quick_fit(simulated(seed, wander_s=3e-5), correlated=False) for seed in range(6)]
    log10_bf = np.array([(fit.log10_bf_overshoot, fit.log10_bf_slow_down) for fit in fits])
    print(log10_bf)
    assert log10_bf.max(axis=0).min() > 1


@pytest.fixture(scope="module")
def real_pulses(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("2016")
    monitor.replay(real_data / "vela-2016/residuals.csv", folder, residual_unit="ns")
    return stored_pulses(folder)


@pytest.mark.long
@pytest.mark.parametrize(
    ("correlated", "limit_s", "overshoot", "slow_down"),
    [(True, 25, 0.9, 0.4), (False, 6, 5.8, 3.6)],
)
def test_the_real_glitch_of_2016(real_pulses, correlated, limit_s, overshoot, slow_down):
    rise = fit_rise(real_pulses, lambda share: None, correlated)
    print(rise)
    assert rise.delta_nu_over_nu == pytest.approx(1.44e-6, rel=0.02)
    assert misses(rise, ASHTON_EPOCH_MJD)[0] < 1
    assert rise.rise_time_limit_s == pytest.approx(limit_s, rel=0.25)
    assert rise.log10_bf_overshoot == pytest.approx(overshoot, abs=0.3)
    assert rise.log10_bf_slow_down == pytest.approx(slow_down, abs=0.3)


@pytest.mark.long
@pytest.mark.parametrize(("correlated", "limit_s"), [(False, 12.6), (True, 25)])
def test_a_plain_step_in_white_noise_gives_the_published_limit(real_pulses, correlated, limit_s):
    binned = BinnedPulses(real_pulses, correlated)
    _, shapes = sample_model(binned, MODELS[0], 1000, lambda share: None)
    print(rise_time_limit_s(shapes))
    assert rise_time_limit_s(shapes) == pytest.approx(limit_s, rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_the_samplers_evidence_is_the_mean_likelihood_over_the_prior(real_pulses, model):
    binned = BinnedPulses(real_pulses, True)
    points = np.random.default_rng(0).random((1_000_000 if all(model) else 200_000, 6)).tolist()
    ln_likelihoods = [binned.step_given(shape_at(p, model, binned.epochs_s))[0] for p in points]
    ln_evidence, _ = sample_model(binned, model, 400, lambda share: None)
    print(ln_evidence, logsumexp(ln_likelihoods, b=1 / len(points)))
    assert ln_evidence == pytest.approx(logsumexp(ln_likelihoods, b=1 / len(points)), abs=0.5)
