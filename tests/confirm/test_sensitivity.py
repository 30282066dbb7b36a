"""What is seen at each telescope, in simulated pulses with Vela's structure."""

import numpy as np
import pytest

from monitor.records.dips import DIP_RARITY
from monitor.records.rotations import is_dip
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe
from monitor.simulator.truth import truth_of
from tests import trials
from tests.streams import LOGNORMAL_WEEK, counted, findings_of, simulate

long = pytest.mark.long


def trial(snr, scatter, seed, nbin):
    """Pulses dimmed to 18%, nulls, and nulls right after a bright pulse, 40 or so of each."""
    keys = {"snr": snr, "modulation": scatter, "seed": seed, "nbin": nbin, "structure": {}}
    keys |= {"duration_s": 1650, "lost_fraction": 0}
    dimmed, nulls = np.arange(2000, 18_000, 400), np.arange(2200, 18_000, 400)
    bright = np.array(truth_of(Scenario(**keys))["bright"])
    after = bright[(bright > 2000) & (abs(bright % 200 - 100) < 60)][:40] + 1
    after = np.setdiff1d(after, bright)
    events = [{"rotation": int(r), "kind": "faint", "flux_ratio": 0.18} for r in dimmed]
    events += [{"rotation": int(r), "kind": "full_null"} for r in (*nulls, *after)]
    findings = findings_of(observe(Scenario(**keys, events=events)))
    verdicts = findings.verdicts
    found = [np.isin(pulses, counted(findings)) for pulses in (dimmed, nulls, after)]
    dips = [is_dip(verdicts)[pulses] for pulses in (dimmed, nulls)]
    live = verdicts["live_ns"] > 0
    return *found, *dips, live, verdicts["event_ratio"][live]


def shares(snr, scatter, seeds, nbin):
    runs = [trial(snr, scatter, seed, nbin) for seed in range(seeds)]
    columns = [np.concatenate(column) for column in zip(*runs, strict=True)]
    means = [column.mean() if len(column) else np.nan for column in columns]
    names = "dimmed", "nulls", "after bright", "dimmed dips", "null dips", "live", "limit"
    figures = ", ".join(f"{name} {mean:.1%}" for name, mean in zip(names, means, strict=True))
    print(f"\nS/N {snr}, scatter {scatter}: {figures}")
    return dict(zip(names, means, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "nbin"), [(2, 512), pytest.param(5, 8192, marks=long)])
@pytest.mark.parametrize(("snr", "scatter"), [(25, 0.2), (60, 0.2), (150, 0.25), (1500, 0.25)])
def test_dimmed_pulses_and_nulls_are_events_at_any_bright_telescope(snr, scatter, seeds, nbin):
    found = shares(snr, scatter, seeds, nbin)
    assert found["dimmed"] >= 0.9
    assert min(found["nulls"], found["after bright"]) >= 0.98
    assert found["live"] > 0.99


@long
@pytest.mark.parametrize("scatter", [0.15, 0.2, 0.3, 0.4, 0.5])
@pytest.mark.parametrize("snr", [8, 13, 25, 60, 150, 1500])
def test_wherever_it_is_live_most_nulls_are_dips(snr, scatter):
    found = shares(snr, scatter, 5, 1024)
    assert found["null dips"] > 0.85 * found["live"] - 0.05


@pytest.mark.parametrize("snr", [25, 1500])
def test_the_stated_limit_is_true(snr):
    keys = {"snr": snr, "modulation": 0.22, "structure": {}, "duration_s": 1000}
    limit = np.nanmedian(findings_of(simulate(**keys)).verdicts["event_ratio"])
    pulses = range(2000, 11_000, 100)
    for ratio, least, most in ((0.65 * limit, 0.95, 1), (1.45 * limit, 0, 0.05)):
        events = [{"rotation": r, "kind": "faint", "flux_ratio": float(ratio)} for r in pulses]
        found = counted(findings_of(simulate(**keys, events=events)))
        assert least <= np.isin(pulses, found).mean() <= most


@pytest.mark.parametrize(("snr", "scatter"), [(13, 0.3), (25, 0.3), (400, 0.15), (400, 0.5)])
def test_ordinary_pulses_are_as_rare_as_they_are_said_to_be(snr, scatter):
    keys = {"snr": snr, "modulation": scatter, "structure": {}, "scintillation": {}}
    verdicts = findings_of(simulate(**keys, duration_s=5000)).verdicts
    assert np.nanmedian(verdicts["flux_ratio"]) == pytest.approx(1, abs=0.02)
    assert np.nanmedian(verdicts["ln_scatter"]) == pytest.approx(scatter, abs=0.03)
    assert is_dip(verdicts).mean() == pytest.approx(DIP_RARITY, rel=0.35)


def test_the_median_comes_from_all_rotations_and_not_only_from_those_that_show_a_pulse():
    faint, bright = (
        findings_of(simulate(snr=snr, modulation=0.3, duration_s=300)).verdicts for snr in (5, 500)
    )
    ratio = np.nanmedian(faint["usual_snr"]) / np.nanmedian(bright["usual_snr"])
    assert ratio == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("nbin", [64, 128, 512, 8192])
def test_a_null_is_a_full_null_in_rows_of_any_length(nbin):
    findings = findings_of(simulate(range(200, 1000, 40), nbin=nbin, duration_s=100, snr=40))
    kinds = [event.kind.label for event in findings.events if event.counts]
    assert len(kinds) == 20
    assert kinds.count("full_null") >= 19


def test_with_no_standout_only_a_low_bayes_factor_makes_an_event():
    events = [{"rotation": 300, "kind": "faint", "flux_ratio": 0.18}]
    chunks = simulate(snr=150, events=[*events, {"rotation": 400, "kind": "full_null"}])
    assert counted(findings_of(chunks)) == [300, 400]
    assert counted(findings_of(chunks, "confirm.standout_sigma=0")) == [400]


@pytest.mark.parametrize("rise_s", [20, 120, 900])
@pytest.mark.parametrize("snr", [25, 300])
def test_a_source_that_rises_into_the_beam_is_not_taken_for_a_steadier_one(snr, rise_s):
    for seed in range(5):
        rng, monitor = np.random.default_rng(seed), trials.Monitor(*LOGNORMAL_WEEK)
        pulses = trials.true_snr(rng, rise_s + 600, snr, 0.2)
        pulses *= np.minimum(np.arange(len(pulses)) / trials.rotations_in(rise_s) + 0.01, 1)
        assert monitor.watch(pulses + rng.standard_normal(len(pulses))) == []
