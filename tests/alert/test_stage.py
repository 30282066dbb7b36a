import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.records.findings import LateVeto
from monitor.records.rotations import Status
from monitor.vetoes.rules import Veto
from tests.alert.streams import (
    START_MJD,
    alerter,
    only_nulls,
    pulse_at,
    with_nulls,
)
from tests.timing.streams import Watch, glitched, timed

SETTINGS = {"background": {"live_seconds": 6e5, "delay_s": 900}, "quiet_s": 400}


def eventful_night(seed):
    rng = np.random.default_rng(seed)
    rows, times_s = glitched(3000, 900, 4e-6, seed)
    rows["segment"], rows["lock"] = times_s > rng.uniform(1100, 3000), times_s // 700
    rows["mjd"] -= 0.01 * rows["segment"]
    rows["residual_s"] += 0.01 * rows["lock"] + 1e-3 * (times_s > rng.uniform(0, 3000))
    rows["residual_s"][rng.random(len(rows)) < 0.02] = np.nan
    rows = rows[abs(times_s - rng.uniform(1300, 3000)) > 100]
    events = rng.integers(0, len(rows) - 50, rng.choice([4, 100]))
    events = np.union1d(events, events[::3] + 1)
    rows["status"][events] = Status.FULL_NULL
    rows["status"][events[1::7] - 1] = Status.BROAD
    rows["usual_snr"] = 25 + 10 * np.sin(rows["pulse"] / 3000)
    rows["flux_ratio"], rows["rarity"], rows["event_rarity"] = 0.3, rng.random(len(rows)), 1e-5
    rows["rarity"][events] = 10 ** rng.uniform(-10, -4, len(events))
    events = np.union1d(events, np.flatnonzero(rows["rarity"][:-50] < 1e-3))
    pulses = rows["pulse"].tolist()
    return rows, [LateVeto(pulses[row], Veto.FADE, pulses[row + 20]) for row in events[::2]]


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 1000), st.lists(st.integers(0, 31_000), max_size=30), st.integers(0, 31_000))
def test_neither_cuts_nor_restarts_change_anything(seed, cuts, singly_from):
    rows, vetoes = eventful_night(seed)
    whole = Watch(**SETTINGS)
    expected = whole.feed(rows, vetoes)
    assert {alert.id.partition("-")[0] for alert in expected} == {"flicker", "glitch"}

    monitor, alerts = Watch(**SETTINGS), []
    pieces = np.split(rows, sorted([*cuts, *range(singly_from, singly_from + 300)]))
    for index, piece in enumerate(pieces):
        alerts += monitor.feed(piece, [v for v in vetoes if v.at_pulse in piece["pulse"]])
        if len(piece) != 1 or index % 40 == 0:
            saved = json.dumps(monitor.snapshot(), allow_nan=False)
            toas, monitor = monitor.toas, Watch(**SETTINGS)
            monitor.restore(json.loads(saved))
            monitor.toas = toas
    assert (alerts, monitor.toas) == (expected, whole.toas)
    assert monitor.alerter.alert_status() == whole.alerter.alert_status()
    assert monitor.alerter.snapshot() == whole.alerter.snapshot()


def test_the_configured_background_comes_from_the_settings_not_the_snapshot():
    before = alerter(background={"events": 5, "live_seconds": 1000, "delay_s": 0})
    before.feed(only_nulls([100, 200, 300]))
    after = alerter(background={"events": 50, "live_seconds": 9000, "delay_s": 0})
    after.restore(before.snapshot())
    alert_status = after.alert_status()
    assert (alert_status.background_events, round(alert_status.background_live_s)) == (53, 9300)


def test_the_state_stays_small_and_its_large_part_seldom_changes():
    rows, _ = timed(40_000, seed=0)
    monitor, snapshots = Watch(), []
    monitor.feed(rows[:-4400])
    for piece in np.split(rows[-4400:], 200):
        monitor.feed(piece)
        snapshots.append(monitor.snapshot())
    for name in snapshots[0]:
        versions = {json.dumps(snapshot[name]) for snapshot in snapshots}
        if name == "timing.checkpoint":
            assert sum(map(len, versions)) < 1500 * 400  # In 400 s.
        else:
            assert max(map(len, versions)) < (6000 if len(versions) > 10 else 30_000)


def test_a_snapshot_of_format_1_keeps_its_history_and_what_still_waited():
    day_ns, clock_s = 86_400 * 10**9, START_MJD * 86_400
    extent = {"opened_pulse": 0, "last_pulse": -1, "last_clock_s": 0.0, "told_events": 0}
    extent |= {"told_clock_s": 0.0, "forgotten_events": 0, "forgotten_far_hz": 1e99}
    old = {name: part for name, part in alerter().snapshot().items() if name != "history"}
    old["clock"] = {"live_ns": 10 * day_ns, "mjd": START_MJD, "rewound_days": 0.0}
    old["events"] = {
        "runs": [[-5000, [-5000], START_MJD, clock_s - 500, 10 * day_ns - 10**11, 1e-4, -5000]],
        "last_event_live_ns": 10 * day_ns - 10**11,
        "background": {"joined": 7, "waiting": [[9 * day_ns, 2], [10 * day_ns - 10**11, 1]]},
        "extent": extent | {"forgotten_clock_s": 0.0},
    }
    monitor = alerter()
    monitor.restore(old)
    alert_status = monitor.alert_status()
    assert (alert_status.background_events, alert_status.background_live_s) == (
        9,
        1200 + 9.75 * 86_400,
    )
    [alert] = monitor.feed(with_nulls(30_000, [10]))[:1]
    assert alert.pulses == (-5000, pulse_at(10))
    assert monitor.alert_status().background_events == 11
