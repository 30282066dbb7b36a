import numpy as np
import pytest

import monitor
from monitor.report.data.residuals import about_glitch, between_glitches, weighted_rms_s
from tests.report.stores import pipe_into_store, study
from tests.timing.campaigns import Campaign
from tests.timing.nights import DAY_S, SITE, Sky


def test_toas_leave_their_own_errors_and_fall_away_after_a_glitch(tmp_path):
    campaign = Campaign.of("six a day", 0, days=20, decays=(), noise=0.0)
    found = study(campaign.replay(tmp_path))
    residuals = between_glitches(found.phases)
    assert len(residuals) == len(campaign.times_s)
    assert weighted_rms_s(residuals) == pytest.approx(campaign.error_s, rel=0.25)

    [glitch] = found.glitches
    near = about_glitch(found.phases, glitch)
    after = near["mjd"] > glitch.epoch_mjd
    assert near["residual_s"][~after] == pytest.approx(0, abs=4 * campaign.error_s)
    slope = np.polyfit(near["mjd"][after], near["residual_s"][after], 1)[0] / DAY_S
    assert slope == pytest.approx(-campaign.size, rel=0.01)


def test_nights_of_pulses_are_connected_across_a_step_in_phase(tmp_path):
    starts_s = 50_000 + DAY_S * np.arange(3)
    chunks = Sky(step_at_s=starts_s[1] + 390).nights(*starts_s, length_s=900)
    found = study(pipe_into_store(tmp_path, chunks, SITE))
    assert found.search.phase_steps == 1
    assert np.abs(between_glitches(found.phases)["residual_s"]).max() < 3e-4


@pytest.mark.slow
def test_the_real_toas_of_molonglo_lose_no_turn(real_data, tmp_path):
    model = {"pulsar.ephemeris": real_data / "timing/vela-2014.par"}
    monitor.replay(real_data / "timing/vela-utmost.tim", tmp_path / "out", settings=model)
    residuals = between_glitches(study(tmp_path / "out").phases)
    assert len(residuals) > 1400
    steps_s = np.abs(np.diff(residuals["residual_s"]))
    assert np.median(steps_s) < 2e-4
    assert steps_s.max() < 0.0894 / 2
