import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from monitor.shapelet.quadrature import fit_window, posterior_of
from tests.shapelet import twin
from tests.shapelet.windows import DATA, reference, simulated, varied

REFERENCE = reference()
DISAGREEMENTS = {
    455: "the median of tau differs by one standard deviation",
    462: "the error of tau differs by a factor of 1.54",
    539: "ln B differs by 0.12; the twin itself gives 11.84 to 12.03, by its seed",
    559: "the error of beta differs by a factor of 3.9, at ln B = -2",
}


def within_tolerance(ln_bf):
    return pytest.approx(ln_bf, abs=0.01 * ln_bf if ln_bf > 20 else 0.1)


def assert_agrees_with_twin(flux, bin_s, prior):
    fit, slow = fit_window(flux, bin_s, prior), twin.fit(flux, bin_s, prior)
    assert fit.ln_bf == within_tolerance(slow.ln_bf)
    assert fit.beta_s == pytest.approx(slow.beta_s, abs=0.5 * slow.beta_error_s)
    assert fit.tau_s == pytest.approx(slow.tau_s, abs=0.5 * slow.tau_error_s)
    # Where a pulse is doubtful, a few draws in a long tail set the standard deviation.
    most = 1.5 if slow.ln_bf > 5 else 3
    assert 1 / most < fit.beta_error_s / slow.beta_error_s < most
    assert 1 / most < fit.tau_error_s / slow.tau_error_s < most


@pytest.mark.parametrize(("window", "expected"), REFERENCE)
def test_the_reference_pulses_get_their_expected_ln_bf(window, expected):
    assert fit_window(*window).ln_bf == within_tolerance(expected)


@pytest.mark.parametrize(
    "pulse", [n if n == 4 else pytest.param(n, marks=pytest.mark.long) for n in range(16)]
)
def test_the_twin_reproduces_the_reference(pulse):
    window, expected = REFERENCE[pulse]
    assert twin.fit(*window).ln_bf == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "pulse",
    [
        ("double", 10, 512),
        ("dip", 16, 256, -1.79),
        ("narrow", 50, 8192, 2.75),
        ("spike", 300, 512, 1.63),
        ("vela", 8, 64),
    ],
    ids=str,
)
def test_awkward_pulses_agree_with_the_twin(pulse):
    assert_agrees_with_twin(*simulated(*pulse))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(640))
def test_pulses_of_every_shape_agree_with_the_twin(seed, request):
    if seed in DISAGREEMENTS:
        request.applymarker(pytest.mark.xfail(reason=DISAGREEMENTS[seed]))
    assert_agrees_with_twin(*simulated(*varied(seed)))


@pytest.mark.parametrize(
    "change",
    [
        {"orders": 3, "baseline_terms": 0, "beta_is_log_uniform": False, "coefficient_limit": 0.1},
        {"orders": 1, "baseline_terms": 4, "spike_probability": 0.5},
        pytest.param({"orders": 9}, marks=pytest.mark.long),
        pytest.param({"tau_min_s": 0.0, "tau_max_s": 0.0178}, marks=pytest.mark.long),
        pytest.param({"beta_max_s": 0.08, "coefficient_limit": 30.0}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_other_priors_agree_with_the_twin(change):
    flux, bin_s, prior = simulated("vela", 8, 1024)
    assert_agrees_with_twin(flux, bin_s, replace(prior, **change))


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e12])
@pytest.mark.parametrize("offset", [0, -1e6, 1e10])
def test_scale_and_offset_change_nothing(scale, offset):
    for (flux, *rest), _ in REFERENCE[::4]:
        moved = (flux.astype(float) + offset) * scale
        assert fit_window(moved, *rest).ln_bf == pytest.approx(
            fit_window(flux, *rest).ln_bf, abs=1e-3
        )


@pytest.mark.parametrize("flux", [0.0, 7.0, np.nan, np.inf, np.arange(1638.0)])
def test_flux_that_is_flat_or_not_finite_has_no_fit(flux):
    window, *rest = REFERENCE[0][0]
    assert fit_window(np.zeros(len(window)) + flux, *rest) is None


def test_a_pulse_without_noise_is_recovered():
    flux, bin_s, prior = REFERENCE[0][0]
    time_s = np.arange(len(flux)) * bin_s
    pulse = 5 * np.exp(-(((time_s - 0.009) / 0.001) ** 2))
    fit = fit_window(pulse, bin_s, prior)
    assert fit.ln_bf > 1000
    assert fit.best.flux(time_s) == pytest.approx(pulse, abs=0.01)


def test_excess_variance_weighs_like_that_much_more_noise():
    flux, *rest = simulated("vela", 25)
    white, doubled = (fit_window(flux, *rest, excess) for excess in (0.0, 1.0))
    assert 0.45 < doubled.ln_bf / white.ln_bf < 0.58


def test_the_draws_lie_within_the_prior():
    flux, bin_s, prior = simulated("square", 40, 2048, late_ms=2.5)
    posterior = posterior_of(flux, bin_s, prior)
    assert posterior.weight.sum() == pytest.approx(1)
    for values, least, most in (
        (posterior.tau_s, prior.tau_min_s, prior.tau_max_s),
        (posterior.beta_s, prior.beta_min_s, prior.beta_max_s),
        (posterior.coefficients, 0, np.ptp(flux)),
    ):
        assert least * (1 - 1e-9) <= values.min() <= values.max() <= most * (1 + 1e-9)


@pytest.mark.parametrize(
    "change", [{"orders": 11}, {"orders": 0}, {"tau_max_s": 0.0}, {"beta_max_s": 1e-6}], ids=str
)
def test_a_prior_that_cannot_be_integrated_is_refused(change):
    flux, bin_s, prior = simulated("vela", 8, 1024)
    with pytest.raises(ValueError, match=r"orders|empty"):
        fit_window(flux, bin_s, replace(prior, **change))


@pytest.mark.slow
def test_a_processor_without_wide_vectors_gives_the_same_ln_bf(tmp_path):
    code = (
        "from tests.shapelet.test_quadrature import REFERENCE, fit_window\n"
        "for window, _ in REFERENCE: print(fit_window(*window).ln_bf)"
    )
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=plain, cwd=DATA.parents[2])
    expected = [fit_window(*window).ln_bf for window, _ in REFERENCE]
    assert [*map(float, printed.split())] == pytest.approx(expected, abs=1e-6)
