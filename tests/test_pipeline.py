import json
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from monitor.pipeline import Observer, Pipeline
from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Pulses, Samples
from monitor.records.findings import merge
from monitor.records.rotations import Status
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.simulator.scenario import Event
from monitor.simulator.telescope import observe
from monitor.simulator.truth import truth_of
from tests.streams import (
    LOGNORMAL_WEEK,
    QUIET_WEEK,
    broad,
    counted,
    cut,
    findings_of,
    scenario,
    simulate,
)

NULL_MJD = 57734.4849521
TROUBLES = [
    {"kind": "off_source", "start_s": 14, "duration_s": 3},
    {"kind": "zeroed", "start_s": 20},
    {"kind": "phase_jump", "start_s": 25, "strength": 0.51},
    {"kind": "dropout", "start_s": 42},
]


def comparable(findings):
    columns = [findings.verdicts[name].tobytes() for name in findings.verdicts.dtype.names]
    kept = [*findings.events, *findings.reference_pulses]
    fluxes = [(repr(replace(each, flux=None)), each.flux.tobytes()) for each in kept]
    return columns, fluxes, findings.late_vetoes, repr(findings.self_tests), findings.alerts


def as_samples(chunks):
    tsamp_s = VELA_PERIOD_S / 256
    return [Samples(c.mjd, c.seconds, c.offset * 256, tsamp_s, c.flux.ravel()) for c in chunks]


@cache
def troubled_stream(folded):
    chunks = simulate([30, 120, 430, 431], faults=TROUBLES, duration_s=50, nbin=256)
    overrides = [QUIET_WEEK, "confirm.self_test_s=20"]
    if not folded:
        overrides.append("pulsar.period=0.089391")
        chunks = as_samples(chunks)
    return chunks, overrides, findings_of(chunks, *overrides)


@settings(max_examples=15)
@given(st.booleans(), st.lists(st.integers(1, 70), min_size=1, max_size=8))
def test_the_findings_are_the_same_however_the_stream_is_cut(folded, lengths):
    chunks, overrides, whole = troubled_stream(folded)
    assert whole.late_vetoes
    assert whole.self_tests
    assert len(counted(whole)) >= 2
    pieces = cut(chunks, lengths if folded else [length * 41 for length in lengths])
    assert comparable(findings_of(pieces, *overrides)) == comparable(whole)


def test_a_restored_pipeline_judges_at_once_and_numbers_on():
    chunks = list(cut(simulate([100, 215], lost_fraction=0), [10]))
    before, after = Pipeline(Settings()), Pipeline(Settings())
    for chunk in chunks[:20]:
        before.feed(chunk)
    after.restore(json.loads(json.dumps(before.snapshot())))
    findings = merge([after.feed(chunk) for chunk in chunks[21:23]])
    assert (findings.verdicts["pulse"][0], counted(findings)) == (210, [215])


def test_a_template_that_is_given_at_a_restart_replaces_the_learned_one():
    chunks, narrow = simulate(lost_fraction=0), np.exp(-(((np.arange(512) - 100) / 1.5) ** 2))
    first, second = cut(chunks, [250])
    before, after = Pipeline(Settings()), Pipeline(Settings(), narrow)
    earlier = before.feed(first).verdicts
    after.restore(before.snapshot())
    later = after.feed(second).verdicts
    assert np.median(later["snr"]) < 0.85 * np.median(earlier["snr"])
    assert later["lock"][0] > earlier["lock"][0]


@pytest.mark.parametrize("folded", [True, False])
def test_an_observation_is_judged_alike_alone_and_after_another(folded):
    first, second = (
        simulate([100], nbin=256, duration_s=20, start_mjd=mjd, phase=phase, seed=seed)
        for mjd, phase, seed in ((57000.5, 0.3, 1), (57000.6, 0.7, 2))
    )
    first, second = (first, second) if folded else (as_samples(first), as_samples(second))
    pipeline = Pipeline(Settings())
    apart = [
        pipeline.feed_findings(findings)
        for chunks, observer in ((first, Observer(Settings())), (second, Observer(Settings())))
        for findings in chain(*(list(observer.feed(chunk)) for chunk in chunks), observer.flush())
    ]
    assert comparable(merge(apart)) == comparable(findings_of([*first, *second]))
    assert counted(merge(apart)) == [100, 100 + round(0.1 * DAY_S / VELA_PERIOD_S)]


def test_a_glitch_in_a_gap_of_an_hour_is_found():
    keys = {"duration_s": 6000, "glitch": {"epoch_s": 3000, "delta_nu_over_nu": 3e-6}}
    chunks = simulate(**keys, faults=[{"kind": "dropout", "start_s": 1500, "duration_s": 3600}])
    spin_up = findings_of(chunks).alerts[-1].spin_up
    assert spin_up.delta_nu_over_nu == pytest.approx(3e-6, abs=3 * spin_up.delta_nu_over_nu_error)


def test_a_loss_at_the_very_end_is_marked():
    [chunk] = simulate(duration_s=10, lost_fraction=0)
    chunk.flux[-3:] = np.nan
    last = findings_of([chunk]).verdicts[-1]
    assert (last["pulse"], last["status"]) == (len(chunk.flux) - 1, Status.MISSING)


@settings(max_examples=8)
@example(2901, 100, 0)
@given(st.integers(0, 2**32), st.sampled_from([64, 100, 512]), st.sampled_from([0, 1e-40, 1, 1e37]))
def test_any_values_at_all_get_a_status_each(seed, nbin, scale):
    rng = np.random.default_rng(seed)
    [chunk] = simulate(duration_s=15, nbin=nbin, lost_fraction=0)
    with np.errstate(all="ignore"):
        chunk.flux[rng.integers(0, 100) :] *= scale
    wild = rng.random(chunk.flux.shape) < rng.choice([0, 1e-3, 0.3])
    chunk.flux[wild] = rng.choice([np.nan, np.inf, -np.inf, 3e38, -3e38, 0])
    findings = findings_of(
        [Pulses(57000, 0.0, 0, VELA_PERIOD_S, chunk.flux)], "confirm.self_test_s=3"
    )
    assert findings.verdicts["pulse"].tolist() == list(range(len(chunk.flux)))


def assert_the_papers_seven_come_out_as_it_has_them(made, findings):
    """With the sampler's bias taken out, a few more of the figure's pulses fall under ln B = 1."""
    truth = {event["pulse"]: event["kind"] for event in truth_of(made)["events"]}
    found = {event.pulse: event.kind.label for event in findings.events if not event.veto}
    named = {pulse: kind for pulse, kind in truth.items() if kind != "faint"}
    assert {pulse: found.get(pulse) for pulse in named} == named
    assert {found[pulse] for pulse in found.keys() - named} <= {"quasi_null"}
    assert len(found) <= len(named) + 8
    assert not findings.late_vetoes


def first_raised_s(findings, level):
    alerts = [a for a in findings.alerts if a.level == level or level < a.level < Level.GLITCH]
    return (alerts[0].mjd - NULL_MJD) * DAY_S


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "nbin"),
    [(2016, 8192), *((seed, 512) for seed in range(1, 5))]
    + [pytest.param(seed, 8192, marks=pytest.mark.long) for seed in range(1, 21)],
)
def test_the_2016_scenario_raises_a_warning_before_the_glitch(seed, nbin):
    made = scenario("vela-2016", f"seed={seed}", f"nbin={nbin}")
    findings = findings_of(observe(made), *LOGNORMAL_WEEK)
    assert_the_papers_seven_come_out_as_it_has_them(made, findings)
    raised_s = [first_raised_s(findings, level) for level in list(Level)[1:]]
    print(f"\nseed {seed}: {len(counted(findings))} events, alerts at {np.round(raised_s, 1)} s")
    assert raised_s[1] < 3
    assert 3.3 < raised_s[2] < 300


def test_the_quiet_scenario_raises_nothing_and_loses_little_to_vetoes():
    findings = findings_of(observe(scenario("vela-quiet")), *LOGNORMAL_WEEK)
    assert (counted(findings), broad(findings), findings.alerts) == ([], [], ())
    assert np.mean(findings.verdicts["live_ns"] == 0) < 0.005


@pytest.mark.slow
def test_simulated_flux_on_the_real_arrival_times_is_followed_to_the_end(real_data):
    timing = f"timing.path={real_data}/vela-2016/residuals.csv", "timing.residual_unit=ns"
    made = scenario(
        "vela-2016", *timing, "start_mjd=57734.45998744", "duration_s=5000", "nbin=2048"
    )
    made = made.model_copy(
        update={"events": (*made.events, Event(rotation=46_900, kind="full_null"))}
    )
    findings = findings_of(observe(made))
    assert_the_papers_seven_come_out_as_it_has_them(made, findings)
    assert counted(findings)[-1] == 46_900
    residual_s = findings.verdicts["residual_s"]
    assert np.nanmean(residual_s[:500]) - np.nanmean(residual_s[-500:]) > 2.5e-3


@pytest.mark.parametrize(
    ("hours", "nbin"), [(1, 512), pytest.param(24.83, 8192, marks=pytest.mark.long)]
)
def test_a_day_of_faults_raises_nothing(hours, nbin):
    made = scenario("faulty-day", f"duration_s={hours * 3600}", f"nbin={nbin}")
    findings = findings_of(observe(made), QUIET_WEEK)
    verdicts = findings.verdicts
    clean = verdicts[(verdicts["pulse"] * VELA_PERIOD_S + 750) % 3600 < 1040]
    lost = np.mean(clean["live_ns"] == 0)
    print(f"\n{len(findings.events)} vetoed events; {lost:.3%} of the clean time is vetoed")
    assert [event.pulse for event in findings.events if not event.veto] == []
    assert findings.alerts == ()
    assert lost < 0.005


@pytest.mark.long
def test_true_nulls_between_the_faults_of_a_day_are_found():
    rng = np.random.default_rng(0)
    times_s = 3600 * rng.integers(1, 25, 200) + rng.uniform(-750, 285, 200)
    nulls = sorted(set((times_s / VELA_PERIOD_S).astype(int).tolist()))
    events = tuple(Event(rotation=rotation, kind="full_null") for rotation in nulls)
    made = scenario("faulty-day", "seed=1").model_copy(update={"events": events})
    found = counted(findings_of(observe(made)))
    print(f"\n{len(found)} of {len(nulls)} nulls found")
    assert set(found) <= set(nulls)
    assert len(found) >= 0.98 * len(nulls)
