import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe, simulated_recording
from monitor.simulator.truth import truth_of

PERIOD_S = Scenario().period_s


@pytest.mark.parametrize("nbin", [16, 512, 8192])
def test_the_optimal_snr_is_as_asked_at_any_resolution(signal_of, nbin):
    assert np.linalg.norm(signal_of(nbin=nbin), axis=1) == pytest.approx(25, rel=1e-4)


def test_pulse_energy_is_log_normal_about_the_median(signal_of):
    snr = np.linalg.norm(signal_of(modulation=0.18, duration_s=300), axis=1)
    assert np.median(snr) == pytest.approx(25, rel=0.02)
    assert np.log(snr).std() == pytest.approx(0.18, rel=0.05)


@pytest.mark.parametrize("stretch", [1, 10])
def test_the_profile_is_velas_scaled_with_the_period(signal_of, stretch):
    pulse = signal_of(nbin=8192, period_s=stretch * PERIOD_S, duration_s=1)[0]
    x_ms = (np.arange(8192) / 8192 - 0.5) * PERIOD_S * 1e3
    vela = 0.86 * np.exp(-((x_ms / 0.73) ** 2)) + 0.33 * np.exp(-(((x_ms - 1.4) / 1.43) ** 2))
    assert pulse == pytest.approx(25 * vela / np.linalg.norm(vela), abs=1e-3)


def test_a_pulse_at_the_end_of_a_row_runs_on_into_the_next(signal_of):
    # 64 rows make a block, so this also crosses from one chunk to the next.
    keys = {"nbin": 8192, "events": [{"rotation": 20, "kind": "full_null"}]}
    middle = signal_of(phase=0.5, **keys).ravel()
    late = signal_of(phase=8190 / 8192, **keys).ravel()
    np.testing.assert_allclose(late[4094:], middle[:-4094], atol=1e-4)


def test_events_take_the_place_of_the_usual_pulse(signal_of):
    kinds = ["full_null", "quasi_null", "broad"]
    signal = signal_of(events=[{"rotation": 5 + i, "kind": kind} for i, kind in enumerate(kinds)])
    assert np.linalg.norm(signal[4:9], axis=1) == pytest.approx([25, 0, 4, 30, 25], abs=1e-3)
    assert signal[6] == pytest.approx(signal[4] * 4 / 25, abs=1e-4)
    broad = np.exp(-(((np.arange(512) / 512 - 0.5) * PERIOD_S / 5.2e-3) ** 2))
    assert signal[7] == pytest.approx(30 * broad / np.linalg.norm(broad), abs=1e-2)


def test_scale_and_offset_are_the_noise_and_the_baseline(flux_of):
    flux = flux_of(snr=0, scale=3, offset=-100)
    assert (flux.mean(), flux.std()) == pytest.approx((-100, 3), abs=0.05)


def test_red_noise_has_its_rms_and_its_timescale(flux_of):
    keys = {"duration_s": 100}
    red = flux_of(red_noise={"rms": 0.5, "timescale_s": 4 * PERIOD_S / 512}, **keys)
    red = (red - flux_of(**keys)).ravel()
    assert red.std() == pytest.approx(0.5, rel=0.02)
    assert np.corrcoef(red[4:], red[:-4])[0, 1] == pytest.approx(1 / np.e, abs=0.02)


def test_the_seed_decides_the_data(flux_of):
    keys = {"jitter_s": 1e-4, "lost_fraction": 0.1, "faults": [{"kind": "burst", "start_s": 1}]}
    assert np.array_equal(flux_of(seed=1, **keys), flux_of(seed=1, **keys), equal_nan=True)
    assert not np.array_equal(flux_of(seed=1, **keys), flux_of(seed=2, **keys), equal_nan=True)


def test_lost_rotations_are_jumps_in_the_offset():
    scenario = Scenario(nbin=64, duration_s=2000)
    seen = {c.offset + row for c in observe(scenario) for row in range(len(c.flux))}
    lost = truth_of(scenario)["lost"]
    assert sorted(set(range(scenario.rotations)) - seen) == lost
    assert len(lost) / scenario.rotations == pytest.approx(0.007, rel=0.25)


def test_both_rows_of_an_event_are_kept_however_much_is_lost():
    events = [{"rotation": 50, "kind": "full_null"}]
    lost = truth_of(Scenario(lost_fraction=0.99, phase=0.99, events=events))["lost"]
    assert {49, 50, 51, 52} & set(lost) == {49, 52}


def test_time_stamps_follow_the_offset_through_midnight():
    chunks = list(observe(Scenario(start_mjd=57734.9999, nbin=64, lost_fraction=0.1)))
    assert {chunk.mjd for chunk in chunks} == {57734, 57735}
    for chunk in chunks:
        since_start_s = (chunk.mjd - 57734.9999) * 86400 + chunk.seconds
        assert since_start_s == pytest.approx(chunk.offset * PERIOD_S, abs=1e-6)


def test_a_long_observation_streams_in_little_memory():
    tracemalloc.start()
    total = sum(chunk.flux.nbytes for chunk in observe(Scenario(duration_s=200)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 15e6 < 70e6 < total


def test_a_scenario_is_a_recording_that_can_be_read_twice():
    recording = simulated_recording(Scenario(duration_s=1), Path("quiet.yaml"))
    assert recording.simulated
    assert recording.duration_s == pytest.approx(11 * PERIOD_S)
    first, again = (next(recording.chunks()).flux for _ in range(2))
    assert first.dtype == np.float32
    assert np.array_equal(first, again)
    assert not np.shares_memory(first, again)
