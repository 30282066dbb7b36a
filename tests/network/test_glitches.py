"""The members' glitch alerts as one. Run with -s for the figures."""

import numpy as np
import pytest

from monitor.network.bulletin import ROW, Bookmark, Bulletin, Heartbeat, decode
from monitor.network.reading import bulletin_after, store_id
from monitor.network.stage import Network
from monitor.network.stores import combine_stores, open_members
from monitor.records.findings import merge
from monitor.settings.schema import Settings
from monitor.store.reader import open_results
from monitor.timing.upper_limit import LOOK_S
from tests.network.dishes import HOBART, IAR, Sky, alerts, network, rows
from tests.processes import in_process
from tests.timing.nights import DAY_S, MJD, PERIOD_S, seconds, to_barycentre_s

long, slow = pytest.mark.long, pytest.mark.slow
START_S, EPOCH_S = 116_000, 116_600
VISIT = START_S, 1100
SHARED = "network.members.hobart.clock=maser", "network.members.iar.clock=Maser"


def glitching(epoch_s=EPOCH_S, seed=0):
    return Sky(seed, glitch_s=epoch_s + float(to_barycentre_s(epoch_s)))


def both(folder, sky, hobart=HOBART, iar=IAR):
    return hobart.store(folder / "hobart", sky, VISIT), iar.store(folder / "iar", sky, VISIT)


@pytest.fixture(scope="module")
def glitched(tmp_path_factory):
    return both(tmp_path_factory.mktemp("glitch"), glitching())


def test_a_glitch_is_one_alert_at_once_and_two_clocks_rule_out_a_step(glitched):
    own = [alerts(member, "glitch") for member in glitched]
    out, _ = network(glitched)
    told = alerts(out, "glitch")
    assert len({alert.id for alert in told}) == 1
    assert -1e-3 < (told[0].mjd - min(each[0].mjd for each in own)) * DAY_S < 1
    assert not min(own, key=lambda each: each[0].mjd)[0].spin_up.clock_step_ruled_out
    assert told[0].spin_up.clock_step_ruled_out
    assert "It was seen by hobart and iar, on independent clocks." in told[0].summary
    last = told[-1].spin_up
    assert abs(last.delta_nu_over_nu - 1.4e-6) < 3 * last.delta_nu_over_nu_error
    assert abs(seconds(last.epoch_mjd) - EPOCH_S) < 3 * last.epoch_error_s
    least_error = min(each[-1].spin_up.delta_nu_over_nu_error for each in own)
    assert last.delta_nu_over_nu_error <= 1.2 * least_error
    assert {row["system"] for row in rows(out, "SELECT * FROM toas")} == {"hobart", "iar"}


def test_dishes_that_share_a_clock_rule_nothing_out(glitched):
    first = alerts(network(glitched, *SHARED, name="shared")[0], "glitch")[0]
    assert not first.spin_up.clock_step_ruled_out
    assert "by hobart and iar, on one clock, so a wrong rate" in first.summary


@slow
def test_a_networks_glitch_can_be_acknowledged_reported_and_solved_but_not_excluded(glitched):
    out, _ = network(glitched, name="acts")
    assert "acknowledged glitch-" in in_process("ack", out)[1]
    assert "A glitch" in in_process("report", out)[1]
    status, _, warned = in_process("solve", out, "--out", out / "solved")
    assert status == 0, warned
    assert {"hobart", "iar1"} <= set((out / "solved/glitch.tim").read_text().split())
    span = "--from", MJD, "--to", MJD + 2, "--reason", "Rain"
    status, _, warned = in_process("exclude", out, *span)
    assert status == 1
    assert "exclude it at the member" in warned


@slow
def test_a_member_that_retracts_is_no_longer_a_witness(glitched):
    with open_results(glitched[1]) as results:
        bookmark = Bookmark(store=store_id(results), pulse=10**9)
        claim = decode(bulletin_after(results, bookmark, Heartbeat()), PERIOD_S).claims[-1]
    with open_members(glitched) as stores:
        stage = Network(Settings(), stores)
        told = merge(list(combine_stores(stage, stores, PERIOD_S))).alerts[-1]
    assert "on independent clocks" in told.summary
    retraction = claim.model_copy(update={"state": "retracted", "record_number": 99})
    stage.receive("iar", Bulletin(Heartbeat(), bookmark, False, np.empty(0, ROW), [retraction]))
    [update] = stage.use_claims().alerts
    assert (update.id, update.state) == (told.id, "open")
    assert "It was seen only by hobart" in update.summary


def test_a_clock_that_runs_slow_at_one_site_is_put_in_doubt_and_wakes_nobody(tmp_path):
    members = both(tmp_path, Sky(), HOBART.but(step_at_s=EPOCH_S, step_s=0, slow=1.4e-6))
    assert alerts(members[0], "glitch")[-1].state == "open"
    out, said = network(members)
    assert alerts(out, "glitch") == []
    assert "That should have shown at iar too, and did not. Check the clock at hobart." in said


@slow
@pytest.mark.parametrize("trials", [2, pytest.param(100, marks=long)])
@pytest.mark.parametrize("step_s", [-1e-4, -2e-4])
def test_a_clock_step_at_one_site_is_never_a_glitch_of_the_network(tmp_path, trials, step_s):
    """The member's threshold is lowered for the larger step, so that it often does alert."""
    eager = ["alerts.glitch_far_hz=1e-4"] * (step_s < -1e-4)
    at_members = 0
    for seed in range(trials):
        folder, sky = tmp_path / str(seed), Sky(seed)
        stepping, steady = (HOBART, IAR) if seed % 2 else (IAR, HOBART)
        stepping = stepping.but(step_at_s=EPOCH_S, step_s=step_s, nbin=128)
        members = [
            stepping.store(folder / "stepping", sky, VISIT, settings=eager),
            steady.but(nbin=128).store(folder / "steady", sky, VISIT),
        ]
        at_members += bool(alerts(members[0], "glitch"))
        assert alerts(network(members)[0], "glitch") == [], seed
    print(f"\nA step of {step_s} s alerted at its member in {at_members} of {trials} trials")
    assert at_members or not eager


@slow
@pytest.mark.parametrize(
    "clock_s", [-900, *(pytest.param(s, marks=long) for s in (-300, 300, 900))]
)
def test_a_clock_that_is_out_by_minutes_costs_no_glitch_and_makes_no_second(tmp_path, clock_s):
    sky, visit = glitching(), (START_S - 1000, 3000)
    hobart = HOBART.but(nbin=128).store(tmp_path / "hobart", sky, visit)
    iar = IAR.but(nbin=128, snr=25, clock_s=clock_s).store(tmp_path / "iar", sky, visit)
    out, _ = network([hobart, iar])
    told = alerts(out, "glitch")
    assert {(alert.id, alert.state) for alert in told} == {(told[0].id, "open")}
    assert (told[0].mjd - alerts(hobart, "glitch")[0].mjd) * DAY_S < 1
    assert "seen by hobart and iar" in told[-1].summary
    assert [
        row["summary"].count("not be matched") for row in rows(out, "SELECT * FROM faults")
    ] == [1]


@slow
@pytest.mark.parametrize("step_s", [1e-4, *(pytest.param(s, marks=long) for s in (5e-5, 3e-4))])
def test_a_witness_whose_own_clock_steps_does_not_silence_a_glitch(tmp_path, step_s):
    sky = glitching()
    hobart = HOBART.but(nbin=128).store(tmp_path / "hobart", sky, VISIT)
    stepping = IAR.but(nbin=128, step_at_s=EPOCH_S + 20, step_s=step_s)
    iar = stepping.store(tmp_path / "iar", sky, (START_S, EPOCH_S + 110 - START_S))
    sure = next(each for each in alerts(hobart, "glitch") if each.spin_up.clock_step_ruled_out)
    told = alerts(network([hobart, iar])[0], "glitch")
    assert (told[0].mjd - sure.mjd) * DAY_S < 1
    assert told[-1].state == "open"


@long
def test_no_true_glitch_is_withheld(tmp_path):
    for seed in range(100):
        iar = IAR.but(nbin=128, snr=[8, 13, 50][seed % 3])
        members = both(tmp_path / str(seed), glitching(seed=seed), HOBART.but(nbin=128), iar)
        first_mjd = min(alert.mjd for each in members for alert in alerts(each, "glitch"))
        told = alerts(network(members)[0], "glitch")
        assert [alert.type for alert in told].count("initial") == 1, seed
        assert (told[0].mjd - first_mjd) * DAY_S < 1, seed


def nights(*hours):
    return [(START_S + 3600 * hour, 700) for hour in hours]


@slow
@pytest.mark.parametrize("hobart_hours", [(-14, 10), (10,), (-14, 10, 34)])
def test_one_sites_last_toa_and_anothers_first_narrow_the_gap(tmp_path, hobart_hours):
    sky = glitching(START_S + 16 * 3600)
    hobart = HOBART.but(nbin=128).store(tmp_path / "hobart", sky, *nights(*hobart_hours))
    iar = IAR.store(tmp_path / "iar", sky, *nights(0, 23))
    own = alerts(iar, "glitch")[-1].spin_up
    assert seconds(own.gap_start_mjd) < START_S + 700
    told = alerts(network([hobart, iar])[0], "glitch")
    assert len({alert.id for alert in told}) == 1
    for spin_up in told[0].spin_up, told[-1].spin_up:
        assert 700 - LOOK_S - 60 < seconds(spin_up.gap_start_mjd) - (START_S + 10 * 3600) < 701
        assert spin_up.gap_end_mjd == pytest.approx(own.gap_end_mjd, abs=60 / DAY_S)
        assert spin_up.gap_start_mjd < spin_up.epoch_mjd < spin_up.gap_end_mjd
    assert ("on independent clocks" in told[-1].summary) == (len(hobart_hours) == 3)


@slow
def test_a_glitch_that_the_next_site_does_not_find_is_retracted(tmp_path):
    hobart = HOBART.but(nbin=128).store(tmp_path / "hobart", Sky(), *nights(-14, 10))
    slow_clock = IAR.but(step_at_s=START_S - 5 * 3600, step_s=0, slow=1.4e-6)
    iar = slow_clock.store(tmp_path / "iar", Sky(), *nights(-23, 0))
    assert alerts(iar, "glitch")[-1].state == "open"
    told = alerts(network([hobart, iar])[0], "glitch")
    assert "It was seen only by iar" in told[0].summary
    assert told[-1].state == "retracted"
    assert "That should have shown at hobart too, and did not." in told[-1].summary
    assert 0 < seconds(told[-1].mjd) - (START_S + 10 * 3600) < 600
