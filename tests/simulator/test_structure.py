"""The simulated pulses against what has been measured of Vela."""

import numpy as np
import pytest
from scipy import stats

from monitor.settings.schema import VELA_PERIOD_S, ModelSettings
from monitor.shapelet.quadrature import fit_window
from monitor.simulator.energy import Scintillation, energies, scintillation_gain
from monitor.simulator.plan import plan_of
from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of


@pytest.mark.parametrize("tail", ["lognormal", "gamma", "heavy"])
def test_each_tail_has_the_median_and_the_scatter_that_were_asked_for(tail):
    ln_energy = np.log(energies(tail, 0.3, 400_000, np.random.default_rng(0)))
    assert (np.median(ln_energy), ln_energy.std()) == pytest.approx((0, 0.3), abs=0.004)
    excess = np.mean(ln_energy < -3.5 * 0.3) / stats.norm.sf(3.5)
    assert 0.7 < excess < 1.3 if tail == "lognormal" else excess > 5


def test_scintillation_has_its_depth_and_its_timescale():
    sky, rng = Scintillation(ln_rms=0.2, timescale_s=60), np.random.default_rng(0)
    ln_gain = np.log(scintillation_gain(np.arange(300_000.0), sky, rng))
    assert ln_gain.std() == pytest.approx(0.2, rel=0.05)
    assert np.corrcoef(ln_gain[60:], ln_gain[:-60])[0, 1] == pytest.approx(1 / np.e, abs=0.05)


def test_structure_changes_the_shape_and_leaves_snr_and_modulation_their_meaning(signal_of):
    keys = {"duration_s": 200, "nbin": 1024, "snr": 100, "modulation": 0.3}
    pulses = signal_of(**keys, structure={"bright": []})
    assert np.median(np.linalg.norm(pulses, axis=1)) == pytest.approx(100, rel=0.03)
    assert np.log(pulses.sum(axis=1)).std() == pytest.approx(0.3, rel=0.05)
    shapes = pulses / np.linalg.norm(pulses, axis=1)[:, None]
    assert 0.85 < np.median(shapes[1:] @ shapes[0]) < 0.99


def test_bright_pulses_are_as_common_and_as_often_paired_as_at_iar():
    truth = truth_of(Scenario(duration_s=1e5, structure={"bright": [{}]}))
    share = len(truth["bright"]) / truth["rotations"]
    assert share == pytest.approx(0.0054, rel=0.05)
    assert np.mean(np.diff(truth["bright"]) == 1) / share == pytest.approx(7, rel=0.2)


def test_they_are_as_high_as_narrow_and_as_early(signal_of):
    keys = {"duration_s": 60, "nbin": 4096, "structure": {"bright": [{"share": 0.05}]}}
    pulses, bright = signal_of(**keys), truth_of(Scenario(**keys))["bright"]
    usual, spike = signal_of(nbin=4096)[0], pulses[bright].mean(axis=0)
    widths = [np.sum(profile > profile.max() / 2) for profile in (spike, usual)]
    assert spike.max() / usual.max() == pytest.approx(7, rel=0.1)
    assert widths[0] / widths[1] == pytest.approx(1 / 3, abs=0.07)
    early_ms = (usual.argmax() - spike.argmax()) / 4096 * VELA_PERIOD_S * 1e3
    assert early_ms == pytest.approx(0.34, abs=0.1)


def test_a_flux_ratio_dims_a_pulse_and_leaves_its_shape(signal_of):
    events = [{"rotation": 20, "kind": "faint", "flux_ratio": 0.25}]
    usual, dimmed = (signal_of(structure={}, events=each)[20] for each in ([], events))
    assert dimmed == pytest.approx(usual / 4, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "ln_bf"), [("quasi_null", -0.2), ("faint", 12), ("broad", 117)])
def test_a_published_pulse_has_its_bayes_factor_less_the_bias(flux_of, kind, ln_bf, seed):
    events = [{"rotation": 5, "kind": kind, "ln_bf": ln_bf}]
    keys = {"seed": seed, "nbin": 2048, "duration_s": 1, "events": events, "ln_bf_bias": 2.5}
    [pulse] = plan_of(Scenario(**keys)).tuned.values()
    window = flux_of(**keys, jitter_s=0.253e-3).ravel()[pulse.first_bin :][: len(pulse.noise)]
    bin_s = VELA_PERIOD_S / 2048
    fit = fit_window(window, bin_s, ModelSettings().prior(len(window), bin_s, VELA_PERIOD_S))
    assert fit.ln_bf == pytest.approx(ln_bf - 2.5, abs=0.3)
