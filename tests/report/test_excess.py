"""The two-span test, on simulated amplitudes. `-m long -s` prints figures for docs/methods.md."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import special

from monitor.records.dips import first_of_each_run
from monitor.report.data.sensitivity import hours_of
from monitor.report.data.time_axes import CELL, LiveClock
from monitor.report.page import page_of
from monitor.report.statistics.excess import LEAST_EXCESS, faintest_of_each_run
from monitor.report.statistics.rates import TAIL, contrast
from monitor.report.statistics.spans import compare, given_spans
from monitor.report.text import faint_pulses, summary
from monitor.store.reader import open_results
from tests.report.stores import PERIOD_S, confirm_into_store, study, true_snr

MINUTE = round(60 / PERIOD_S)
TAILS = ["lognormal", "gamma", "heavy"]


def comparisons(folder, days, random):
    """Of the first day with the second, the third with the fourth, and so on."""
    spans = confirm_into_store(folder, days, random)
    with open_results(folder) as results:
        dips, hours = results.dips(), hours_of(results)
        events = [row["pulse"] for row in results.event_runs()]
        clock = LiveClock.of(results, np.zeros(0, CELL), dips)
    runs = first_of_each_run(dips[np.isin(dips["pulse"], events)]), faintest_of_each_run(dips)
    return [compare(given_spans(clock, *pair), *runs, hours) for pair in list(pairwise(spans))[::2]]


def dimmed(pulses, snr, every, ratio=0.25):
    pulses[every // 2 :: every] = ratio * snr
    return pulses


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("fainter", [1.3, 2])
def test_a_fainter_day_is_not_flicker_though_it_has_more_events(tmp_path, random, tail, fainter):
    days = [true_snr(random, 150 * MINUTE, snr, tail) for snr in (26 / fainter, 26)]
    [found] = comparisons(tmp_path, days, random)
    assert found.counts[0].events > found.counts[1].events
    assert not found.more.significant
    assert not found.fewer.significant
    assert found.more.usual_snr == pytest.approx((26 / fainter, 26), rel=0.05)
    depth = found.more.depths[1]
    assert abs(depth.dips - depth.expected) < 4 * np.sqrt(2 * depth.expected)


@pytest.mark.parametrize("snr", [13, 26, 1500])
def test_dimmed_pulses_are_found_in_whichever_span_has_them(tmp_path, random, snr):
    flickering = dimmed(true_snr(random, 30 * MINUTE, snr), snr, MINUTE // 2)
    on, off = confirm_into_store(tmp_path, [flickering, true_snr(random, 60 * MINUTE, 26)], random)
    assert "the first span has more dimmed" in faint_pulses.spans(study(tmp_path, on, off))
    assert "the second span has more dimmed" in faint_pulses.spans(study(tmp_path, off, on))


def test_a_fainter_part_of_an_hour_is_not_flicker_nor_is_its_burst(tmp_path, random):
    days = [
        true_snr(random, minutes * MINUTE, snr, "gamma") for minutes, snr in ((15, 18), (28, 60))
    ]
    on, off = confirm_into_store(tmp_path, days, random, gap=100)
    assert int(on[0] * 24) == int(off[1] * 24)
    found = study(tmp_path, on, off)
    assert contrast(*found.comparison.counts).p_more < TAIL
    assert not found.comparison.more.significant
    assert "may be only a time of lower S/N" in summary.bursts(found)
    assert summary.bursts(found).startswith("No burst is shown.")


def test_the_result_outlasts_the_rotations(tmp_path):
    found = []
    for keep_s in (None, 60):
        random, folder = np.random.default_rng(3), tmp_path / str(keep_s)
        days = [dimmed(true_snr(random, 30 * MINUTE, 20), 20, 400), true_snr(random, 40_000, 26)]
        found.append(study(folder, *confirm_into_store(folder, days, random, keep_s=keep_s)))
    whole, trimmed = (each.comparison.more.strongest for each in found)
    assert trimmed.dips == whole.dips
    # Without the rotations, a span's end is known to the nearest dip: 30 s or so in 1800.
    assert trimmed.expected == pytest.approx(whole.expected, rel=0.05)
    assert "the first span has more dimmed pulses" in page_of(found[1])


def test_the_count_that_an_excess_takes_is_the_least_with_a_small_enough_p(tmp_path, random):
    [found] = comparisons(tmp_path, [true_snr(random, n, 25) for n in (9000, 30_000)], random)
    tested_s, control_s = found.more.live_s
    share = LEAST_EXCESS * tested_s / (LEAST_EXCESS * tested_s + control_s)
    for depth in found.more.depths:
        p = special.betainc([depth.needed, depth.needed - 1], depth.control + 1, share)
        assert p[0] < TAIL / len(found.more.depths) <= p[1]


@pytest.mark.long
@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("fainter", [1, 1.3, 2])
@pytest.mark.parametrize(("minutes", "pairs"), [(30, 100), (600, 5)])
def test_false_alarms_are_as_rare_as_claimed(tmp_path, random, tail, fainter, minutes, pairs):
    snrs = (25 / fainter, 25) * pairs
    days = (true_snr(random, minutes * MINUTE, snr, tail, scintillates=True) for snr in snrs)
    found = comparisons(tmp_path, days, random)
    false = sum(each.more.significant or each.fewer.significant for each in found)
    bare = sum(contrast(*each.counts).p_more < TAIL for each in found)
    print(f"\n{tail}, {fainter} times fainter, {minutes} min: {false} of {pairs}; by events {bare}")
    assert false <= 2 * TAIL * pairs


@pytest.mark.long
@pytest.mark.parametrize(
    ("tail", "snr", "each_minute", "power"),
    [
        ("lognormal", 25, 1, 0.9),
        ("lognormal", 19, 1, 0.8),
        ("lognormal", 12.5, 1, 0.8),
        ("gamma", 25, 1, 0.8),
        ("heavy", 25, 1, 0.1),
        ("heavy", 25, 3, 0.8),
    ],
)
def test_pulses_dimmed_to_a_quarter_are_found(tmp_path, random, tail, snr, each_minute, power):
    def days():
        for _ in range(50):
            pulses = true_snr(random, 30 * MINUTE, snr, tail)
            yield dimmed(pulses, snr, MINUTE // each_minute)
            yield true_snr(random, 120 * MINUTE, 25, tail)

    share = np.mean([each.more.significant for each in comparisons(tmp_path, days(), random)])
    print(f"\n{tail}, S/N {snr}, {each_minute} a minute: {share:.0%} of 50 found")
    assert share >= power
