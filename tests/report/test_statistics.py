"""The report's statistics, on simulated histories. `-s` prints figures for docs/methods.md."""

import numpy as np
import pytest
from scipy import stats

from monitor.report.statistics.burst import find_burst
from monitor.report.statistics.pulse_shape import find_change
from monitor.report.statistics.rates import Count, classify_waits, contrast


def check_share(outcomes, claimed, what):
    """Within three standard errors of the claim."""
    share = np.mean(outcomes)
    print(f"\n{what}: {share:.1%} of {len(outcomes)}")
    assert abs(share - claimed) < 3 * np.sqrt(claimed * (1 - claimed) / len(outcomes))


def test_the_papers_counts_give_the_conditional_p():
    found = contrast(Count(6, 2900), Count(0, 1200))
    assert found.p_more == pytest.approx((2900 / 4100) ** 6)
    assert (found.p_fewer, found.ratio_interval[1]) == (1, np.inf)


def test_a_contrast_agrees_with_scipys_binomial_test():
    found, test = contrast(Count(9, 100), Count(14, 400)), stats.binomtest(9, 23, 0.2, "greater")
    shares = np.array(stats.binomtest(9, 23).proportion_ci())
    assert found.p_more == pytest.approx(test.pvalue)
    assert found.p_fewer == pytest.approx(stats.binom.cdf(9, 23, 0.2))
    assert found.ratio_interval == pytest.approx(4 * shares / (1 - shares))


@pytest.mark.parametrize("mean", [0.5, 3.7, 6, 200])
def test_the_interval_of_a_rate_covers_at_least_95_percent(mean):
    counts = np.arange(400)
    low, high = np.array([Count(n, 1.0).interval_hz for n in counts]).T
    assert 0.95 <= stats.poisson.pmf(counts, mean) @ ((low <= mean) & (mean <= high)) < 0.99


@pytest.mark.parametrize("events", [4, 6, 30, 300, 3000])
def test_a_poisson_process_is_rejected_one_time_in_twenty(events, random, effort):
    histories = (np.diff(np.sort(random.random(events))) for _ in range(2000 * effort))
    patterns = np.array([classify_waits(waits).pattern for waits in histories])
    check_share(patterns != "poisson", 0.05, f"{events} events, rejected")
    check_share(patterns == "periodic", 0.025, "as periodic")


def periodic(events, random):
    """With a jitter of a tenth of the period, and one event in five missed."""
    return np.cumsum(random.geometric(0.8, events)) + random.normal(0, 0.1, events)


def clustered(events, random):
    """In threes on average, each cluster a twentieth as long as the time between clusters."""
    centres = random.random(events // 3) * (events // 3)
    return random.choice(centres, events) + random.normal(0, 0.05, events)


@pytest.mark.parametrize("kind", [periodic, clustered])
@pytest.mark.parametrize(("events", "power"), [(6, 0.2), (21, 0.8), (100, 0.99)])
def test_periodic_and_clustered_events_are_told_apart(kind, events, power, random, effort):
    histories = (np.diff(np.sort(kind(events, random))) for _ in range(200 * effort))
    patterns = np.array([classify_waits(waits).pattern for waits in histories])
    print(f"\n{events} {kind.__name__} events: {np.mean(patterns == kind.__name__):.1%} found")
    assert np.mean(patterns == kind.__name__) > power
    assert np.mean(np.isin(patterns, ["poisson", kind.__name__])) > 0.97


@pytest.mark.parametrize("events", [6, 30, pytest.param(300, marks=pytest.mark.long)])
def test_a_steady_rate_shows_a_burst_one_time_in_twenty(events, random, effort):
    bursts = [find_burst(np.sort(random.random(events)), 1.0) for _ in range(150 * effort)]
    check_share([burst.significant for burst in bursts], 0.05, f"{events} events, a false burst")


@pytest.mark.parametrize(
    ("background", "extra", "length"),
    [
        (0, 8, 1e-4),
        (30, 20, 0.05),
        pytest.param(100, 60, 0.1, marks=pytest.mark.long),
        pytest.param(500, 10, 1e-5, marks=pytest.mark.long),
    ],
)
def test_the_intervals_for_a_bursts_edges_cover_as_claimed(
    background, extra, length, random, effort
):
    starts, ends, rejected = [], [], []
    for start in random.uniform(0.1, 0.8, 150 * effort):
        during = start + length * random.random(random.poisson(extra))
        times = np.sort([*random.random(random.poisson(background)), *during])
        if (burst := find_burst(times * 1e6, 1e6)) and burst.significant:
            starts.append(burst.start.earliest_s <= start * 1e6 <= burst.start.latest_s)
            ends.append(burst.end.earliest_s <= (start + length) * 1e6 <= burst.end.latest_s)
            if within := classify_waits(np.diff(times[burst.first :][: burst.events])):
                rejected.append(within.pattern != "poisson")
    assert len(starts) > 120 * effort
    check_share(starts, 0.95, f"{extra} events among {background}, start covered")
    check_share(ends, 0.95, "end covered")
    check_share(rejected, 0.05, "Poisson rejected within it")


def test_a_burst_that_is_under_way_when_the_data_begins_has_an_open_start(random):
    burst = find_burst(np.sort(random.uniform(0, 100, 30)), 1e4)
    assert (burst.start.open, burst.start.earliest_s, burst.end.open) == (True, 0, False)


def test_steady_series_show_a_change_one_time_in_twenty(random, effort):
    tests = [find_change(random.standard_cauchy((60, 8))) for _ in range(60 * effort)]
    check_share([test.p.min() <= 0.05 for test in tests], 0.05, "a false change")


def test_a_step_is_found_in_the_series_that_has_it(random):
    series = random.normal(size=(200, 8))
    series[130:, 3] += 1
    series[:, 7] = 0
    found = find_change(series)
    assert np.flatnonzero(found.p < 0.01).tolist() == [3]
    assert abs(found.split[3] - 130) < 10
    assert find_change(series, 130).p[3] == 0.001
    assert find_change(series, 2) is find_change(series[:10]) is None


def test_points_are_compared_only_within_their_groups(random):
    groups = np.repeat([0, 1, 0], 40)
    series = random.standard_normal((120, 2)) + 9 * groups[:, None]
    assert find_change(series).p.min() == 0.001
    assert find_change(series, groups=groups).p.min() > 0.01
    series[80:, 1] += 3
    assert find_change(series, groups=groups).p[1] == 0.001
