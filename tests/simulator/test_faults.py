from typing import get_args

import numpy as np
import pytest

from monitor.simulator.faults import STEPS, FaultKind
from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of

PERIOD_S = Scenario().period_s
UNITS = {"scale": 2, "offset": 100}


def fault(kind, **keys):
    """A fault that covers rotations 20 to 79."""
    return {"kind": kind, "start_s": 20 * PERIOD_S, "duration_s": 60 * PERIOD_S} | keys


@pytest.fixture
def during(flux_of):
    """The flux of those rotations without the fault, and with it."""
    return lambda *args, **keys: (
        flux_of(**UNITS)[20:80],
        flux_of(faults=[fault(*args, **keys)], **UNITS)[20:80],
    )


@pytest.mark.parametrize("kind", [kind for kind in get_args(FaultKind) if kind not in STEPS])
def test_a_fault_changes_only_the_rotations_that_the_truth_names(flux_of, kind):
    changed = np.flatnonzero((flux_of(faults=[fault(kind)]) != flux_of()).any(axis=1))
    [truth] = truth_of(Scenario(faults=[fault(kind)]))["faults"]
    assert (truth["kind"], truth["first_pulse"], truth["last_pulse"]) == (kind, 20, 79)
    assert (changed[0], changed[-1]) == (20, 79)


@pytest.mark.parametrize(("kind", "value"), [("zeroed", 0), ("constant", 102), ("nan", np.nan)])
def test_a_broken_backend_writes_one_value(during, kind, value):
    np.testing.assert_array_equal(during(kind)[1], np.float32(value))


@pytest.mark.parametrize(
    ("phases", "bins"), [((0.25, 0.5), np.r_[128:256]), ((0.75, 0.25), np.r_[:128, 384:512])]
)
def test_a_fault_can_keep_to_a_range_of_phase(during, phases, bins):
    clean, spoiled = during("zeroed", phases=phases)
    clean[:, bins] = 0
    np.testing.assert_array_equal(spoiled, clean)


def test_saturation_clips_at_a_ceiling(during):
    _, spoiled = during("saturated", strength=6)
    assert spoiled.max() == 112
    assert (spoiled == 112).mean() == pytest.approx(0.5, abs=0.05)


def test_spikes_hit_single_bins_at_their_rate(during):
    clean, spoiled = during("spikes", frequency_hz=200)
    spikes = (spoiled - clean)[spoiled != clean]
    assert spikes == pytest.approx(100, abs=1e-3)
    assert spikes.size == pytest.approx(200 * 60 * PERIOD_S, rel=0.1)


def test_a_burst_raises_level_and_noise(during):
    clean, spoiled = during("burst", strength=3)
    assert ((spoiled - clean).mean(), (spoiled - clean).std()) == pytest.approx((6, 6), rel=0.03)


def test_a_burst_can_be_much_shorter_than_a_rotation(during):
    clean, spoiled = during("burst", duration_s=2e-3)
    assert (spoiled != clean).sum() == 12


def test_hum_is_a_50_hz_sine_across_rows(during):
    clean, spoiled = during("hum")
    time_s = (20 + np.arange(clean.size) / 512) * PERIOD_S
    expected = 6 * np.sin(2 * np.pi * 50 * time_s)
    np.testing.assert_allclose((spoiled - clean).ravel(), expected, atol=1e-4)


def test_a_baseline_step_adds_and_a_gain_change_multiplies(during):
    clean, stepped = during("baseline_step")
    np.testing.assert_allclose(stepped, clean + 10, rtol=1e-6)
    np.testing.assert_allclose(during("gain")[1], clean * 0.2, rtol=1e-6)


def test_a_fade_goes_smoothly_down_and_up(signal_of):
    snr = np.linalg.norm(signal_of(faults=[fault("fade", strength=0.8)]), axis=1)
    assert snr[[19, 50, 80]] == pytest.approx([25, 5, 25], abs=0.05)
    assert np.abs(np.diff(snr)).max() < 1.1


def test_off_source_leaves_only_noise(during, flux_of):
    np.testing.assert_allclose(during("off_source")[1], flux_of(snr=0, **UNITS)[20:80])


def test_a_repeated_dropout_loses_rotations_to_the_end():
    dropout = fault("dropout", duration_s=2 * PERIOD_S, every_s=40 * PERIOD_S)
    truth = truth_of(Scenario(duration_s=10, lost_fraction=0, faults=[dropout]))
    assert truth["lost"] == [20, 21, 60, 61, 100, 101]


def test_interference_can_fake_a_null_and_hide_one(flux_of, signal_of):
    window = slice(205, 307)
    template = signal_of()[0, window]
    template = (template - template.mean()) / np.linalg.norm(template - template.mean())

    def snr(**keys):
        flux = flux_of(**keys)[20:80, window]
        noise = np.median(np.abs(np.diff(flux)), axis=1) / 0.954
        return np.median(flux @ template / noise)

    nulls = [{"rotation": row, "kind": "full_null"} for row in range(20, 80)]
    assert snr(faults=[fault("burst")]) < 4 < 15 < snr()
    assert snr(events=nulls) < 1
    assert snr(events=nulls, faults=[fault("burst", phases=(0.49, 0.52))]) > 15
