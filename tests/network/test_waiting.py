"""No member holds up another. Stores are played as if live, on a clock that is only pretended."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.errors import Rejected
from monitor.network.bulletin import ROW, Bookmark, Heartbeat, decode
from monitor.network.reading import bulletin_after, store_id
from monitor.network.stage import Network
from monitor.network.waiting import Waiting
from monitor.records.dates import unix_s
from monitor.records.findings import merge
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.store.reader import open_results
from monitor.store.writer import Run, open_store
from tests.network.dishes import dishes, dropouts

START_MJD = 57649.0
LENGTH_S, NULLS = 420, [600, 1800, 4000]


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    """The whole of each of two members, as one header and its verdicts. Both find a glitch."""
    glitch = {"epoch_s": 250, "delta_nu_over_nu": 5e-6}
    own = {"faults": [dropouts(900, 1000)]}, {}
    folder = tmp_path_factory.mktemp("members")
    made = []
    for member in dishes(folder, *own, nulls=NULLS, duration_s=LENGTH_S, glitch=glitch, nbin=256):
        with open_results(member) as results:
            bookmark, parts = Bookmark(store=store_id(results)), []
            while not parts or parts[-1][0]["more"]:
                header, rows = bulletin_after(results, bookmark, Heartbeat(state="watching"))
                parts.append((json.loads(header), rows))
                bookmark = Bookmark(**parts[-1][0]["next"])
        keys = "alerts", "timing", "windows"
        lists = {key: [item for header, _ in parts for item in header[key]] for key in keys}
        made.append((parts[-1][0] | lists, np.frombuffer(b"".join(r for _, r in parts), ROW)))
    return made


def stored_between(whole, start_s, end_s, ahead_s=0.0):
    """The bulletin of what was stored in a span, from a member whose clock may be ahead."""
    header, rows = whole

    def is_due(mjd, after_s):
        since_s = (mjd - START_MJD) * 86400 + after_s
        return (start_s <= since_s) & (since_s < end_s)

    rows = rows[is_due(rows["mjd"], 0.8)].copy()
    rows["mjd"] += ahead_s / 86400
    alerts = [each for each in header["alerts"] if is_due(each["mjd"], 0) and not ahead_s]
    state = "silent" if start_s > LENGTH_S + 5 else "watching"
    header = header | {"alerts": alerts, "timing": [], "state": state}
    return decode([json.dumps(header).encode(), rows.tobytes()], VELA_PERIOD_S)


def play(frames, second):
    """`second(now_s)` gives the second member's delay and clock error, or None while it is down.

    Each commits every 2 s. Return the network, its findings, and the delay of each.
    """
    network = Network(Settings(), "ab")
    waiting, found, delays_s = Waiting(network, 6.0, 0.0), [], []
    sent_s = {"a": 0.0, "b": 0.0}
    for now_s in np.arange(0.25, LENGTH_S + 30, 0.25).tolist():
        host_s = unix_s(START_MJD) + now_s
        for name, whole, how in zip("ab", frames, [(0, 0), second(now_s)], strict=True):
            if how:
                until_s = max((now_s - how[0] - (name == "b")) // 2 * 2, sent_s[name])
                bulletin = stored_between(whole, sent_s[name], until_s, how[1])
                waiting.receive(name, bulletin, now_s, host_s)
                sent_s[name] = until_s
        found.append(findings := merge(list(waiting.advance(now_s, host_s))))
        delays_s += (now_s - (findings.verdicts["mjd"] - START_MJD) * 86400).tolist()
    return network, merge(found), np.array(delays_s)


def counted(findings):
    return [event.pulse for event in findings.events if event.counts]


def test_with_both_on_time_a_verdict_takes_a_few_seconds(frames):
    network, found, delays_s = play(frames, lambda now_s: (0, 0))
    assert counted(found) == NULLS
    assert delays_s[:-30].max() < 5.5
    assert network.members["b"].counts["late"] == 0


def test_a_member_that_is_a_little_late_is_waited_for(frames):
    network, found, _ = play(frames, lambda now_s: (3, 0))
    assert counted(found) == NULLS
    assert network.members["b"].counts["late"] == 0


@pytest.mark.parametrize("away", [None, (1000, 0), (60, 0)], ids=["down", "stalled", "late"])
def test_a_member_that_is_away_delays_verdicts_once_is_counted_and_is_used_again(frames, away):
    network, found, delays_s = play(frames, lambda now_s: away if 100 < now_s < 200 else (0, 0))
    assert counted(found) == [600, 1800, 1900, 4000]  # With nobody to deny it, a dropout stands.
    usual_s = np.median(delays_s[1500:2000])
    assert usual_s < 3
    assert delays_s[:-30].max() < usual_s + 8
    assert network.members["b"].counts["late"] == pytest.approx(100 / VELA_PERIOD_S, rel=0.1)
    assert [alert.type for alert in found.alerts if alert.spin_up].count("initial") == 1


@pytest.mark.parametrize("ahead_s", [20, 3600, 365 * 86400, -3600])
def test_a_member_with_a_wrong_date_costs_the_other_nothing(frames, ahead_s):
    network, found, _ = play(frames, lambda now_s: (0, ahead_s * (50 < now_s < 250)))
    assert set(NULLS) <= set(counted(found))
    assert 3900 not in counted(found)
    assert network.members["a"].counts["late"] == 0
    assert len(found.verdicts) > 0.99 * len(frames[0][1])


def test_the_network_comes_back_from_a_wrong_date_that_it_had_to_follow(frames):
    network = Network(Settings(), "ab")
    waiting, found = Waiting(network, 6.0, 0.0), []
    for now_s in range(2, 200, 2):
        name, ahead_s = ("b", 86400) if now_s < 100 else ("a", 0)
        bulletin = stored_between(frames[name == "b"], now_s - 2, now_s, ahead_s)
        waiting.receive(name, bulletin, now_s, unix_s(START_MJD) + now_s)
        found += waiting.advance(now_s, unix_s(START_MJD) + now_s)
    assert merge(found).verdicts["mjd"][-1] == pytest.approx(START_MJD + 197 / 86400, abs=3 / 86400)
    assert (np.diff(merge(found).verdicts["pulse"]) > 0).all()


ODD = st.sampled_from(
    [None, -1, 0, 1e308, -1e308, 2**70, float("nan"), "", "x" * 600, [], {}, 1e-300]
)


def leaves(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from leaves(tree[key])


@settings(max_examples=150)
@given(st.randoms(), st.lists(ODD, max_size=6), st.integers(0, 3000))
def test_no_damage_to_a_bulletin_stops_the_network_or_spoils_its_store(
    frames, tmp_path_factory, random, odd_values, spoilt_bytes
):
    header, rows = frames[1]
    header = json.loads(json.dumps(header | {"timing": header["timing"][-2:], "site": "hobart"}))
    for value in odd_values:
        tree, key = random.choice(list(leaves(header)))
        tree[key] = json.loads(json.dumps(value))
    spoilt = np.frombuffer(rows[3800:4100].tobytes(), np.uint8).copy()
    rng = np.random.default_rng(random.getrandbits(32))
    spoilt[rng.integers(len(spoilt), size=spoilt_bytes)] = rng.integers(256, size=spoilt_bytes)
    try:
        bulletin = decode([json.dumps(header).encode(), spoilt.tobytes()], VELA_PERIOD_S)
    except Rejected:
        return
    network = Network(Settings(), "ab")
    network.receive("a", replace(stored_between(frames[0], 340, 367), claims=[]))
    network.receive("b", bulletin)
    folder = tmp_path_factory.mktemp("spoilt")
    with open_store(folder, Run("network", "", Settings())) as store:
        while (end_s := network.next_end_s) < np.inf:
            store.add(network.step(end_s))
        store.add(network.use_news_before(np.inf))
        store.commit(network.snapshot())
        Network(Settings(), "ab").restore(store.snapshot)
    with open_results(folder) as results:
        assert sum(len(batch) for batch in results.records()) >= 295
