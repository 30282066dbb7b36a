import signal
from dataclasses import replace

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.fitting.samplers.evidence import sample_window
from monitor.fitting.samplers.run import require_sampler
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import reference, simulated


@pytest.fixture(params=["dynesty", "pymultinest"])
def sampler(request, monkeypatch):
    if request.param == "pymultinest":
        monkeypatch.setenv("CONDA_PREFIX", request.getfixturevalue("conda")["CONDA_PREFIX"])
    return request.param


def test_a_sampler_fits_the_model_of_the_quadrature_and_leaves_nothing(sampler, tmp_path, capfd):
    flux, bin_s, prior = simulated("vela", 14, bins=512)
    window = flux + 1e6, bin_s, replace(prior, orders=2)
    deep, handler = tmp_path / ("long" * 40), signal.getsignal(signal.SIGINT)
    found = sample_window(*window, sampler, deep, excess_variance=1.0, nlive=80)
    expected = fit_window(*window, excess_variance=1.0)
    assert expected.ln_bf < fit_window(*window).ln_bf - 10
    assert found.ln_bf == pytest.approx(expected.ln_bf, abs=3 * found.ln_bf_error)
    assert found.beta_s == pytest.approx(expected.beta_s, abs=expected.beta_error_s / 2)
    assert found.tau_s == pytest.approx(expected.tau_s, abs=expected.tau_error_s / 2)
    assert found.tau_error_s == pytest.approx(expected.tau_error_s, rel=0.35)
    assert (list(deep.iterdir()), capfd.readouterr().out) == ([], "")
    assert signal.getsignal(signal.SIGINT) == handler


def test_the_level_likelihood_of_the_spike_does_not_bias_noise(sampler, tmp_path):
    flux, bin_s, prior = simulated("vela", 0, bins=256)
    window = flux, bin_s, replace(prior, orders=1)
    found = sample_window(*window, sampler, tmp_path, nlive=100)
    assert found.ln_bf == pytest.approx(fit_window(*window).ln_bf, abs=0.35)
    assert found == sample_window(*window, sampler, tmp_path, nlive=100)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"nlive": 5}, "needs over"), ({"wlaks": 5}, "wlaks"), ({"bound": "x"}, "dynesty failed")],
)
def test_a_bad_setting_is_named(settings, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        sample_window(*simulated("vela", 0, bins=256), "dynesty", tmp_path, **settings)


def test_flat_flux_and_unknown_samplers_are_refused(tmp_path):
    with pytest.raises(InputError, match="flat"):
        sample_window(np.ones(50), *simulated("vela", 0, bins=256)[1:], "dynesty", tmp_path)
    with pytest.raises(InputError, match=r"no sampler 'dinesty'.*dynesty"):
        require_sampler("dinesty")


@pytest.mark.long
@pytest.mark.parametrize("pulse", [0, 2, 4, 9, 11, 12])
def test_the_defaults_give_the_reference_evidence(sampler, pulse, tmp_path):
    window, expected = reference()[pulse]
    found = sample_window(*window, sampler, tmp_path)
    print(f"{sampler}, pulse {pulse}: {found.ln_bf:.2f} +- {found.ln_bf_error:.2f}")
    assert found.ln_bf == pytest.approx(expected, abs=max(0.5, 3 * found.ln_bf_error))
