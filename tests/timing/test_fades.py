"""Simulated fades and periodic interference, through the whole pipeline. -s shows the figures."""

import json
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from monitor.pipeline import Pipeline
from monitor.prefilter.stage import Prefilter
from monitor.records.arrays import DAY_S, join
from monitor.records.findings import merge
from monitor.records.rotations import Block
from monitor.settings.schema import ModelSettings, PrefilterSettings, Settings
from monitor.timing.kalman import SIZE
from monitor.timing.spin_model import SpinModel
from tests.streams import cut, findings_of, simulate
from tests.timing.fades import (
    at_parkes,
    exponential,
    interfered,
    lognormal,
    pulse_train,
    sinusoid,
    transits,
    with_structure,
)
from tests.timing.nights import NBIN, PERIOD_S, SITE, Sky, seconds

SIMULATORS = at_parkes, with_structure
with_each_simulator = pytest.mark.parametrize("simulator", SIMULATORS)


def glitches(findings):
    return [alert for alert in findings.alerts if alert.spin_up]


def run(chunks, settings):
    return findings_of(chunks, *settings)


@pytest.fixture
def mistakes(monkeypatch):
    """Return a function that runs a stream with no glitch or step, and counts what is claimed."""
    stepped, update = [], SpinModel.update

    def update_and_look(model, reading, sizes):
        odds = update(model, reading, sizes)
        tags, means, covs = model.histories
        large = np.abs(means[:, SIZE]) > np.maximum(
            4 * np.sqrt(covs[:, SIZE, SIZE]), sizes.least_up
        )
        stepped.append(np.exp(tags["ln_weight"][large]).sum() > 0.5)
        return odds

    def count(chunks, settings):
        stepped[:] = [False]
        findings = run(chunks, settings)
        lasts = {alert.id: alert for alert in glitches(findings)}.values()
        return +Counter(
            alerts=len(lasts),
            unretracted=sum(last.state != "retracted" for last in lasts),
            frequency_steps=int(np.sum(np.diff(np.array(stepped, int)) > 0)),
            phase_steps=len(findings.phase_steps),
            faults=len(findings.faults),
        )

    monkeypatch.setattr(SpinModel, "update", update_and_look)
    return count


@pytest.mark.slow
@with_each_simulator
@pytest.mark.parametrize(
    ("gain", "timescale_s", "snr"), [(exponential, 15, 30), (lognormal, 5, 8), (transits, 120, 300)]
)
def test_fades_move_neither_phase_nor_frequency(mistakes, simulator, gain, timescale_s, snr):
    assert not mistakes(*simulator(2400, snr, 0, gain(timescale_s, 0)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [310, 322])
def test_the_few_bright_pulses_that_show_first_in_a_slow_rise_are_no_glitch(mistakes, seed):
    found = mistakes(*with_structure(4500, 8, seed, lambda times_s: transits(3600)(times_s + 4000)))
    assert found.keys() <= {"phase_steps"}


@pytest.mark.long
def test_200_hours_of_fades_raise_no_glitch_and_few_steps(mistakes):
    fades = [
        *product([exponential, lognormal], [5, 15, 60]),
        *product([transits], [120, 900, 3600]),
    ]
    total, hours = Counter(), 0
    cases = product(SIMULATORS, fades, [8, 25, 80, 400])
    for seed, (simulator, (gain, timescale_s), snr) in enumerate(cases, 270_000):
        length_h = 4 if timescale_s == 3600 else 3
        total += mistakes(*simulator(3600 * length_h, snr, seed, gain(timescale_s, seed)))
        hours += length_h
    print(f"\nin {hours} simulated hours of fades: {dict(total)}")
    assert total["alerts"] == total["frequency_steps"] == 0
    assert total["phase_steps"] < hours / 10


@pytest.mark.slow
@with_each_simulator
@pytest.mark.parametrize(
    ("wave", "harmonic", "strength", "crossing_s"),
    [
        (pulse_train, 1, 0.3, -300),
        (pulse_train, 1, 1, 300),
        (pulse_train, 1, 3, 10),
        (pulse_train, 2, 7, 60),
        (sinusoid, 20, 0.1, 300),
    ],
)
def test_drifting_interference_is_no_glitch(
    mistakes, simulator, wave, harmonic, strength, crossing_s
):
    found = mistakes(*interfered(simulator, wave, strength, crossing_s, 0, harmonic=harmonic))
    assert found.keys() <= {"phase_steps"}


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
def test_nor_is_interference_that_holds_the_window_while_the_pulsar_passes_under_it(mistakes, seed):
    found = mistakes(*interfered(with_structure, pulse_train, 2.3, 3000, seed, harmonic=3))
    assert found.keys() <= {"phase_steps"}


@pytest.mark.long
def test_no_drifting_interference_ends_as_a_glitch(mistakes):
    total, trials = Counter(), 200
    for seed in range(180_000, 180_000 + trials):
        rng = np.random.default_rng(seed)
        wave, harmonics = [(pulse_train, [1, 1, 2, 3]), (sinusoid, range(1, 25))][seed // 2 % 2]
        strength, crossing_s, snr = np.exp(rng.uniform(*np.log([[0.02, 2, 12], [10, 3600, 200]])))
        crossing_s *= rng.choice([-1, 1])
        case = wave, strength, crossing_s, seed, snr, int(rng.choice(harmonics))
        if found := mistakes(*interfered(SIMULATORS[seed % 2], *case)):
            print(wave.__name__, np.round(case[1:], 2).tolist(), dict(found))
        total += found
    print(f"\nin {trials} simulated crossings: {dict(total)}")
    assert total["unretracted"] == 0


def told(findings, glitch_s):
    """Return the delay of the one alert, whose last size must be right."""
    alerts = glitches(findings)
    assert len({alert.id for alert in alerts}) == 1
    assert alerts[-1].state != "retracted"
    assert alerts[-1].spin_up.delta_nu_over_nu == pytest.approx(1.4e-6, rel=0.1)
    assert seconds(alerts[0].mjd) > glitch_s
    return seconds(alerts[0].mjd) - glitch_s


@pytest.mark.slow
@with_each_simulator
@pytest.mark.parametrize("seeds", [1, pytest.param(10, marks=pytest.mark.long)])
@pytest.mark.parametrize("snr", [8, 30])
def test_a_glitch_in_scintillation_is_told(simulator, snr, seeds):
    delays_s = [
        told(run(*simulator(3600, snr, seed, exponential(15, seed), glitch_s=2000)), 2000)
        for seed in range(seeds)
    ]
    print(f"\nS/N {snr}: told after {np.median(delays_s):.0f} s, and at most {max(delays_s):.0f}")
    assert max(delays_s) < 300


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, pytest.param(10, marks=pytest.mark.long)])
def test_a_glitch_between_transits_is_told_before_the_next_peak(seeds):
    peak_s = 5400
    delays_s = [
        told(run(*at_parkes(6400, 30, seed, transits(900), glitch_s=3600)), 3600) + 3600 - peak_s
        for seed in range(seeds)
    ]
    print(f"\ntold {-np.median(delays_s):.0f} s before the peak, and at least {-max(delays_s):.0f}")
    assert max(delays_s) < 0


@pytest.mark.slow
def test_daily_transits_show_no_step_until_a_glitch():
    sky = Sky(glitch_s=4.5 * DAY_S, size=1.4e-6, gain=transits(600))
    findings = findings_of(sky.nights(*DAY_S * np.arange(6), length_s=2400), SITE)
    assert told(findings, 5 * DAY_S) < 1200
    assert not findings.phase_steps


@pytest.mark.slow
def test_a_glitch_is_told_of_a_pulsar_whose_pulses_seldom_show():
    told(run(*at_parkes(5000, 3.5, 0, glitch_s=2500)), 2500)


@pytest.mark.slow
def test_a_glitch_while_interference_crosses_is_told_once_it_has_passed():
    chunks, settings = interfered(at_parkes, pulse_train, 0.5, 120, 0, glitch_s=1200)
    assert told(run(chunks, settings), 1200) < 900


@pytest.mark.slow
@pytest.mark.parametrize("height", [1, 10])
def test_a_pulse_that_drifts_across_an_artefact_is_still_timed_between_crossings(height):
    artefact = (height * pulse_train(np.arange(NBIN) / NBIN - 0.5)).astype("f4")
    chunks = Sky(glitch_s=4000, size=1.4e-6).pulses(0, 7200, PERIOD_S * (1 + 5e-5))
    findings = findings_of((replace(chunk, flux=chunk.flux + artefact) for chunk in chunks), SITE)
    print(f"\n{np.isfinite(findings.verdicts['arrival_s']).mean():.0%} of pulses are timed")
    assert told(findings, 4000) < 900


@pytest.mark.slow
@with_each_simulator
def test_a_clock_step_in_scintillation_is_logged(simulator):
    findings = run(*simulator(2000, 30, 0, exponential(15, 0), step_at_s=1200))
    [step] = findings.phase_steps
    assert not glitches(findings)
    assert seconds(step.mjd) == pytest.approx(1200, abs=20)
    assert abs(step.step_s) == pytest.approx(1e-3, rel=0.3)


@pytest.mark.slow
def test_which_pulses_are_timed_does_not_depend_on_the_chunks():
    def arrivals_s(lengths):
        chunks, _ = interfered(with_structure, pulse_train, 1, 60, 0, gain=transits(150))
        return findings_of(cut(chunks, lengths)).verdicts["arrival_s"]

    np.testing.assert_array_equal(arrivals_s([112]), arrivals_s([7, 50, 1]))


def test_a_restart_does_not_forget_interference_that_is_under_the_pulse():
    chunks = list(interfered(at_parkes, pulse_train, 0.5, 120, 0)[0])
    before, after = Pipeline(Settings()), Pipeline(Settings())
    for chunk in chunks[:118]:
        before.feed(chunk)
    after.restore(json.loads(json.dumps(before.snapshot())))
    verdicts = merge([*map(after.feed, chunks[118:122])]).verdicts
    assert np.isfinite(verdicts["residual_s"]).any()
    assert np.isnan(verdicts["arrival_s"]).all()


@pytest.mark.parametrize("restart", [False, True])
def test_lock_numbers_go_on_after_a_change_of_row_format(restart):
    prefilter, locks = Prefilter(PrefilterSettings(), ModelSettings()), []
    for index, (nbin, snr) in enumerate([(256, 25), (512, 25), (256, 0), (256, 25)]):
        [chunk] = simulate(nbin=nbin, snr=snr, duration_s=96 * PERIOD_S, lost_fraction=0)
        block = Block(96 * index, np.zeros(96), PERIOD_S, chunk.flux, 0)
        locks.append({*join([piece.table for piece in prefilter.feed(block)])["lock"]})
        if restart:
            snapshot = json.loads(json.dumps(prefilter.snapshot()))
            prefilter = Prefilter(PrefilterSettings(), ModelSettings())
            prefilter.restore(snapshot)
    assert locks == [{1}, {2}, {0}, {3}]
