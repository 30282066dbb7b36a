"""The network's false alarms, with measurements simulated in place of flux. Run with -s."""

import numpy as np
import pytest

from monitor.network.bulletin import ROW, Bookmark, Bulletin, Heartbeat
from monitor.network.stage import Network
from monitor.records.arrays import DAY_S
from monitor.settings.schema import Settings
from tests import trials
from tests.alert.test_false_alarms import (
    CLAIMS_A_YEAR,
    LENIENT,
    LENIENT_CLAIMS_A_DAY,
    assert_usual,
    count_by_level,
    is_within,
)

SEED = 0
_BLOCK = 1 << 15


def bulletin_of(verdicts):
    rows = np.zeros(len(verdicts), ROW)
    for name in set(ROW.names) & set(verdicts.dtype.names):
        rows[name] = verdicts[name]
    rows["live"], rows["arrival_s"] = verdicts["live_ns"] > 0, 0.04
    return Bulletin(Heartbeat(), Bookmark(), False, rows)


def quiet_alerts(rng, days, tail, snrs, **settings):
    """Each dish has the real confirmer. Their rotations are taken as matched, in long steps."""
    dishes = {name: trials.Monitor() for name in "ab"}
    network = Network(Settings(alerts=settings), dishes)
    alerts, live_s, cursor_s = [], 0.0, 0.0
    for day in range(days):
        pulses = trials.true_snr(rng, DAY_S, 2 ** (day % 2), 0.3, tail, True)
        for part in np.array_split(pulses, len(pulses) // _BLOCK):
            for (name, dish), snr in zip(dishes.items(), snrs, strict=True):
                found = dish.confirm(snr * part + rng.standard_normal(len(part)))
                network.members[name].add(bulletin_of(found.verdicts), cursor_s, 0)
            members = network.members.values()
            end_s = min(member.front_s for member in members) - 0.04
            found = network.combiner.feed([(m, m.between(cursor_s, end_s)) for m in members], 0)
            found.verdicts["decided_mjd"] = found.verdicts["mjd"]
            alerts += network.alerter.feed(found.verdicts)
            live_s, cursor_s = live_s + found.verdicts["live_ns"].sum() / 1e9, end_s
    assert live_s > 0.99 * days * DAY_S
    return alerts


@pytest.mark.slow
def test_a_network_raises_its_usual_share_of_false_alarms():
    days = 2
    alerts = quiet_alerts(np.random.default_rng(SEED), days, "heavy", (13, 13), **LENIENT)
    *counts, rarest = count_by_level(alerts)
    assert_usual(counts, [261, 118], LENIENT_CLAIMS_A_DAY * days)
    assert is_within(rarest, days / 365.25)


@pytest.mark.long
@pytest.mark.parametrize(
    ("tail", "snrs", "days", "seeds"), [("heavy", (13, 13), 73, 5), ("heavy", (25, 8), 30, 4)]
)
def test_flicker_is_announced_no_more_often_than_is_claimed(tail, snrs, days, seeds):
    """Each seed has a new network with default settings. S/N doubles on alternate days."""
    runs = (quiet_alerts(np.random.default_rng(seed), days, tail, snrs) for seed in range(seeds))
    counts = np.sum([count_by_level(alerts) for alerts in runs], axis=0)
    print(f"\n{tail} at S/N {snrs}: {counts} in {days * seeds} days")
    assert all(map(is_within, counts, CLAIMS_A_YEAR * days * seeds / 365.25))
