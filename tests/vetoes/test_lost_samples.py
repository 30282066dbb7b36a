"""Samples that go missing with nothing to say so, as from a GNU Radio sink that passes no tags."""

import json
from functools import cache

import numpy as np
import pytest

from monitor.pipeline import Pipeline
from monitor.records.chunks import Samples
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.vetoes.rules import Veto
from tests.streams import QUIET_WEEK, counted, cut, findings_of, simulate
from tests.vetoes.test_rules import findings_in, gaussian, stack, without

NBIN, NULL = 512, 600
# Each loss is (where in what arrives, how much), in turns. The pulse is at phase 0.5.
LOSSES = {
    "a small part of the width": [(300.5, 0.004)],
    "the pulse and no more": [(300.485, 0.03)],
    "the pulse and many turns": [(300.485, 17.03)],
    "to the edge of the lags": [(300.2, 0.055)],
    "to the edge of the window": [(300.2, 0.07)],
    "nearly whole turns": [(300.9, 2.945)],
    "a part of a turn": [(300.2, 0.4)],
    "away for one rotation": [(300.1, 0.2), (300.8, 0.8)],
    "away for five": [(300.1, 8.6), (305.1, 0.4)],
    "away for eighteen": [(300.1, 0.3), (318.1, 1.7)],
    "away, and back near its place": [(300.1, 0.3), (303.1, 0.71)],
    "across the ends of the rows": [(299.7, 0.5), (302.1, 0.5)],
    "into the row before": [(299.6, 0.7), (300.4, 0.3)],
    "into the row after": [(300.3, 0.3), (301.3, 0.7)],
    "back for a moment, and then away": [(300.1, 0.3), (302.1, 0.7), (305.1, 0.4)],
    "equal messages": [(300.9 + 1.7 * i, 1.43) for i in range(9)],
}


@cache
def samples(snr, seed=0):
    chunks = simulate([NULL], snr=snr, seed=seed, duration_s=70, lost_fraction=0, structure={})
    return np.concatenate([chunk.flux for chunk in chunks]).ravel()


def after(losses, flux):
    """The stream that arrives, and the number that the true null has in it."""
    for at_turns, turns in losses:
        first = round(at_turns * NBIN)
        flux = np.delete(flux, slice(first, first + round(turns * NBIN)))
    null = int(NULL + 0.5 - sum(round(turns * NBIN) for _, turns in losses) / NBIN)
    return [Samples(57734, 0.0, 0, VELA_PERIOD_S / NBIN, flux)], null


@pytest.mark.parametrize("snr", [13, 25, 1000])
@pytest.mark.parametrize("name", LOSSES)
def test_lost_samples_raise_no_alert_and_a_later_null_is_an_event(name, snr):
    chunks, null = after(LOSSES[name], samples(snr))
    findings = findings_of(chunks, QUIET_WEEK)
    assert [event.pulse for event in findings.events if event.counts] == [null]
    assert {alert.pulses for alert in findings.alerts} <= {(null,)}


@pytest.mark.parametrize("snr", [25, 1000])
def test_what_a_loss_leaves_of_a_pulse_far_from_its_place_is_no_dip(snr):
    """At S/N 13 too little is left to be seen there."""
    chunks, null = after([(300.455, 0.05), (301.6, 0.95)], samples(snr))
    assert {alert.pulses for alert in findings_of(chunks, QUIET_WEEK).alerts} == {(null,)}


@pytest.mark.parametrize("name", ["away for five", "the pulse and no more"])
def test_such_a_rotation_is_out_of_place_and_not_live(name):
    verdict = findings_of(after(LOSSES[name], samples(25))[0]).verdicts[300]
    assert (verdict["veto"], verdict["live_ns"]) == (Veto.DISPLACED, 0)


@pytest.mark.parametrize("name", ["across the ends of the rows", "into the row before"])
@pytest.mark.parametrize("lengths", [[NBIN], [100, 3000, 7]])
def test_the_verdicts_do_not_depend_on_the_messages(name, lengths):
    chunks, _ = after(LOSSES[name], samples(25))
    whole, pieces = findings_of(chunks).verdicts, findings_of(cut(chunks, lengths)).verdicts
    for column in whole.dtype.names:
        np.testing.assert_array_equal(whole[column], pieces[column])


def test_two_losses_that_leave_just_one_empty_turn_pass_for_a_null():
    """Each takes a pulse with it, and together they are whole turns: the data is that of a null."""
    chunks, null = after([(300.4, 0.2), (300.9, 0.8)], samples(25))
    assert counted(findings_of(chunks)) == [300, null]


@pytest.mark.parametrize("snr", [13, 200])
@pytest.mark.parametrize("scatter", [0, 0.2], ids=["artefact", "interpulse"])
def test_what_always_stands_elsewhere_in_the_turn_hides_no_null(scatter, snr):
    flux, time_ms = stack(without(nulls := [70, 300, 301, 500]), snr)
    heights = 0.7 * snr * np.random.default_rng(1).lognormal(sigma=scatter, size=len(flux))
    assert counted(findings_in(flux + np.outer(heights, gaussian(time_ms - 33)))) == nulls


def test_nor_does_it_after_a_restart():
    flux, time_ms = stack(without([215]), nbin=NBIN)
    flux = (flux + 18 * gaussian(time_ms - 33)).astype(np.float32)
    first, *later = cut(after([], flux.ravel())[0], [200 * NBIN])
    stopped, started = (Pipeline(load(Settings, None, ())) for _ in range(2))
    stopped.feed(first)
    started.restore(json.loads(json.dumps(stopped.snapshot())))
    assert counted(merge([*map(started.feed, later), started.flush()])) == [215]


@pytest.mark.parametrize("snr", [13, 25])
@pytest.mark.parametrize("kind", ["spike", "burst", "step", "hump"])
def test_interference_elsewhere_in_the_turn_is_not_taken_for_the_pulse(kind, snr):
    flux, time_ms = stack(without([300]), snr)
    flux[300] += {
        "spike": 4 * snr * (np.arange(len(time_ms)) == 150),
        "burst": (snr / 8 + 8 * np.random.default_rng(1).normal(size=len(time_ms)))
        * (abs(time_ms + 30) < 1),
        "step": snr * (time_ms < -30),
        "hump": 2 * snr * gaussian((time_ms + 35) / 4),
    }[kind]
    assert counted(findings_in(flux)) == [300]


def test_a_null_counts_though_the_pulses_after_it_are_as_late_as_in_2016():
    flux, _ = stack(without([300]), snr=200)
    flux[301:] = np.roll(flux[301:], 4, axis=1)  # By 0.35 ms, and they have no jitter to hide it.
    assert counted(findings_in(flux)) == [300]


@pytest.mark.long
@pytest.mark.parametrize("snr", [13, 25, 100, 1000])
def test_random_bursts_of_losses_almost_never_raise_an_alert(snr):
    rng, alerted = np.random.default_rng(snr), 0
    for trial in range(200):
        count, message_turns = rng.integers(1, 12), 10 ** rng.uniform(-2, 0.5)
        places = 300 + np.cumsum(rng.exponential(rng.choice([0.5, 2, 8]), count))
        losses = zip(places, message_turns * rng.integers(1, 4, count), strict=True)
        chunks, _ = after(list(losses), samples(snr, trial % 4)[: (NULL - 10) * NBIN])
        alerted += bool(findings_of(chunks, QUIET_WEEK).alerts)
    print(f"S/N {snr}: {alerted} of 200 bursts raised an alert")
    assert alerted <= 2
