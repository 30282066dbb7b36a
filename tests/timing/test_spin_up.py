import numpy as np
import pytest

from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from tests.alert.streams import rotations, seconds
from tests.timing.streams import Watch, doppler_s, glitched, pulls, timed

GLITCH_MJD, GLITCH_SIZE = 57734.4849906, 1.43e-6


@pytest.fixture(scope="module")
def vela(real_data):
    mjd, residual_ns = np.loadtxt(
        real_data / "vela-2016/residuals.csv", delimiter=",", skiprows=1
    ).T
    rows = rotations(np.arange(len(mjd)))
    rows["mjd"], rows["decided_mjd"], rows["residual_s"] = mjd, mjd, residual_ns * 1e-9
    return rows, (mjd - GLITCH_MJD) * DAY_S


def test_the_real_glitch_is_found_within_two_minutes_and_measured(vela):
    alerts = Watch().feed(vela[0])
    assert 0 < (alerts[0].mjd - GLITCH_MJD) * DAY_S <= 120
    assert {(a.id, a.level, a.state) for a in alerts} == {(alerts[0].id, Level.GLITCH, "open")}
    assert 3 < len(alerts) < 25
    assert alerts[-1].spin_up.delta_nu_over_nu == pytest.approx(GLITCH_SIZE, rel=0.05)
    assert abs(alerts[-1].spin_up.epoch_mjd - GLITCH_MJD) * DAY_S < 30


@pytest.mark.parametrize(("start_s", "within_s"), [(-1800, 120), (-600, 130), (-300, 170)])
def test_the_real_glitch_is_found_with_less_data_before_it(vela, start_s, within_s):
    rows, times_s = vela
    alerts = Watch().feed(rows[times_s > start_s])
    assert 0 < (alerts[0].mjd - GLITCH_MJD) * DAY_S <= within_s
    assert {(alert.id, alert.state) for alert in alerts} == {(alerts[0].id, "open")}
    last = alerts[-1].spin_up
    assert np.abs(pulls(last, seconds(GLITCH_MJD), GLITCH_SIZE)).max() < 3


@pytest.mark.slow
def test_no_cut_of_the_real_data_either_side_of_the_glitch_raises_anything(vela):
    rows, times_s = vela
    rng = np.random.default_rng(0)
    for start_s in range(-2160, 1900, 40):
        kept = (times_s > start_s) & (times_s < (0 if start_s < 0 else 3000))
        assert Watch().feed(rows[kept & (rng.random(len(rows)) > rng.choice([0, 0.3]))]) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "period_s", "gap_s"),
    [(3e-7, 0.089, 0), (1.43e-6, 0.089, 0), (1e-4, 0.089, 0), (3e-6, 0.089, 7200), (3e-6, 0.7, 0)],
)
def test_simulated_glitches_are_measured_with_honest_errors(size, period_s, gap_s):
    found = []
    for seed in range(12 if period_s < 0.1 else 40):
        epoch_s = 3000 + gap_s / 3
        rows, times_s = glitched(5000 + gap_s, epoch_s, size, seed, period_s)
        rows["residual_s"] += doppler_s(times_s, seed) + 2e-4 * times_s
        alerts = Watch().feed(rows[(times_s < 3000) | (times_s > 3000 + gap_s)])
        assert {(alert.id, alert.state) for alert in alerts} == {(alerts[0].id, "open")}
        found.append(pulls(alerts[-1].spin_up, epoch_s, size))
    assert np.sqrt(np.mean(np.square(found), axis=0)) == pytest.approx([1, 1], abs=0.55)


def test_a_glitch_is_measured_through_a_new_lock_a_clock_step_and_outliers():
    rows, times_s = glitched(6000, 2000, GLITCH_SIZE, seed=1)
    rows["lock"] = times_s > 2050
    rows["residual_s"] += 0.03 * rows["lock"] - 1e-3 * (times_s > 2600)
    rows["residual_s"][::97] += 8e-3
    alerts = Watch().feed(rows)
    assert alerts[-1].state == "ended"
    assert alerts[-1].spin_up.delta_nu_over_nu_error < 0.03 * GLITCH_SIZE
    assert np.abs(pulls(alerts[-1].spin_up, 2000, GLITCH_SIZE)).max() < 3


def test_each_glitch_has_one_alert_which_ends():
    rows, times_s = glitched(14_000, 2000, 2e-6, seed=2)
    rows["residual_s"] -= 4e-6 * np.maximum(times_s - 4000, 0)
    ends = [alert for alert in Watch().feed(rows) if alert.state != "open"]
    assert [end.state for end in ends] == ["ended", "ended"]
    assert [end.spin_up.delta_nu_over_nu for end in ends] == pytest.approx([2e-6, 4e-6], rel=0.05)


def test_a_spin_up_that_turns_out_to_be_a_step_is_retracted():
    rows, times_s = timed(4000, seed=3)
    rows["residual_s"] -= 3e-6 * np.clip(times_s - 2000, 0, 120)
    alerts = Watch().feed(rows)
    assert (alerts[0].type, alerts[-1].type) == ("initial", "retraction")


NO_GLITCHES = {
    "period error": lambda t, rng: -2e-4 * t,
    "Doppler drift": lambda t, rng: doppler_s(t, rng.uniform(0, 7)),
    "a binary's drift": lambda t, rng: -1e-9 * t**2,
    "spin-down": lambda t, rng: 10 ** rng.uniform(-7, -4) * np.maximum(t - 3000, 0),
    "step late": lambda t, rng: 10 ** rng.uniform(-4.3, 0) * (t > rng.uniform(0, 6000)),
    "step early": lambda t, rng: -(10 ** rng.uniform(-3.5, 0)) * (t > rng.uniform(0, 6000)),
    "step among outliers": lambda t, rng: (
        -1e-3 * (t > 3000) + rng.uniform(-3e-3, 3e-3, len(t)) * (abs(t - 3000) < 2)
    ),
    "many steps": lambda t, rng: -1e-3 * (t // 200),
    "outliers": lambda t, rng: rng.uniform(-9e-3, 9e-3, len(t)) * (rng.random(len(t)) < 0.03),
    "fading": lambda t, rng: rng.normal(0, 1e-3, len(t)) * (t % 4000 < 2500),
}


@pytest.mark.slow
@pytest.mark.parametrize("effect", NO_GLITCHES.values(), ids=NO_GLITCHES)
def test_what_is_no_glitch_raises_nothing(effect):
    for seed in range(8):
        rows, times_s = timed(8000, seed)
        rows["residual_s"] += effect(times_s, np.random.default_rng(seed))
        assert Watch().feed(rows) == []


def test_a_glitch_is_found_across_a_new_segment_but_not_across_a_clock_that_is_set_back():
    rows, times_s = glitched(4000, 2000, 1e-5, seed=4)
    rows["segment"] = times_s > 2000
    rows["residual_s"] += 0.02 * rows["segment"]
    assert Watch().feed(rows)[-1].spin_up.delta_nu_over_nu == pytest.approx(1e-5, rel=0.02)
    rows["mjd"] -= 0.5 * rows["segment"]
    assert Watch().feed(rows) == []


def test_a_step_in_phase_alone_is_logged_once_with_its_time_and_size():
    rows, times_s = timed(4000, seed=5)
    rows["residual_s"] += 0.013 * (times_s > 2000)
    watch = Watch()
    assert watch.feed(rows) == []
    [step] = watch.steps
    assert seconds(step.mjd) == pytest.approx(2000, abs=5)
    assert step.step_s == pytest.approx(0.013, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0.2, 1, 5])
def test_a_glitch_as_large_as_the_limit_is_seen_in_time_and_one_of_a_third_seldom_is(scatter):
    seen = np.zeros(2)
    for seed in range(20):
        rows, times_s = timed(2300, seed)
        rows["residual_s"] *= scatter
        (quiet := Watch()).feed(rows)
        for i, share in enumerate((1, 1 / 3)):
            stepped = rows.copy()
            size = share * quiet.timing.limit.delta_nu_over_nu
            stepped["residual_s"] -= size * np.maximum(times_s - 2000, 0)
            seen[i] += bool(Watch().feed(stepped))
    assert seen[0] >= 17
    assert seen[1] <= 6


def test_a_glitch_is_found_after_hours_of_a_backend_that_steps_its_phase_every_minute():
    rows, times_s = glitched(6 * 3600, 5.8 * 3600, 3e-6, seed=0)
    rows["residual_s"] += 1e-3 * (times_s // 60 % 2) * (times_s > 600) * (times_s < 5.5 * 3600)
    first, *_ = Watch().feed(rows)
    assert seconds(first.spin_up.epoch_mjd) == pytest.approx(5.8 * 3600, abs=60)
