import math
import re

import numpy as np
import pytest

from monitor.records.alerts import Level
from monitor.records.findings import LateVeto
from monitor.records.rotations import Status
from monitor.vetoes.rules import Veto
from tests.alert.streams import (
    PERIOD_S,
    QUIET_WEEK,
    alerter,
    only_nulls,
    pulse_at,
    seconds,
    with_nulls,
)

EVENTS_2016_S = 2000 + np.array([-1388.13, -111.378, -6.078, 0, 405.74, 845.804])


def story(alerts):
    return [(alert.type, alert.level.label, alert.state) for alert in alerts]


def late_veto(event_s, at_s):
    return LateVeto(int(pulse_at(event_s)), Veto.SIGNAL_LOST, int(pulse_at(at_s)))


def test_after_a_quiet_week_2016_gives_a_watch_and_then_a_warning():
    monitor = alerter(background=QUIET_WEEK)
    alerts = monitor.feed(with_nulls(7000, EVENTS_2016_S))
    watch, warning, end = alerts[0], alerts[1], alerts[-1]
    assert story([watch, warning, end]) == [
        ("initial", "watch", "open"),
        ("update", "warning", "open"),
        ("update", "warning", "ended"),
    ]
    raised_s = [seconds(alert.mjd) - 2001 for alert in (watch, warning, end)]
    assert raised_s == pytest.approx([-1388.13, -111.378, 845.804 + 3600], abs=0.2)
    assert warning.far_hz < 1 / (10 * 30 * 86400)
    assert warning.summary == (
        "The pulse vanished or nearly vanished 2 times in 21 minutes, last at "
        "2016-12-12 11:33:53 UTC. Chance would do this at most once in 328 days."
    )
    assert end.pulses == tuple(pulse_at(EVENTS_2016_S))
    assert {alert.id for alert in alerts} == {"flicker-20161212-111237"}
    assert [alert.record_number for alert in alerts] == list(range(1, len(alerts) + 1))
    assert not monitor.alert_status().learning
    assert (monitor.alert_status().level, monitor.alert_status().far_hz) == (Level.NONE, math.inf)


def test_the_default_background_gives_nothing_for_the_2016_nulls_alone_and_says_it_is_learning():
    monitor = alerter()
    assert monitor.feed(with_nulls(3000, EVENTS_2016_S)) == []
    assert monitor.alert_status().learning


def test_a_slow_burst_of_hours_is_seen():
    monitor = alerter(background={"events": 1000, "live_seconds": 100 * 86400})
    assert max(a.level for a in monitor.feed(only_nulls(np.arange(1, 21) * 900))) == Level.WARNING


def test_adjacent_events_count_as_one_even_across_a_vetoed_rotation():
    rows = with_nulls(100, 50 + PERIOD_S * np.array([0, 1, 2, 4]))
    rows[["status", "live_ns"]][pulse_at(50) + 3] = Status.VETOED, 0
    assert story(alerter(background=QUIET_WEEK).feed(rows)) == [("initial", "watch", "open")]


@pytest.mark.parametrize("status", [Status.BROAD, Status.VETOED])
def test_broad_and_vetoed_pulses_are_not_counted(status):
    rows = with_nulls(100, [])
    rows["status"][::50] = status
    assert alerter(background=QUIET_WEEK).feed(rows) == []


def test_the_rate_is_over_live_time():
    rows = with_nulls(1100, [10, 1010])
    whole = alerter(background=QUIET_WEEK).feed(rows)[-1]
    rows["live_ns"][pulse_at(60) : pulse_at(960)] = 0
    tenth = alerter(background=QUIET_WEEK).feed(rows)[-1]
    assert tenth.far_hz == pytest.approx(whole.far_hz / 10, rel=0.01, abs=0)


def test_events_on_different_nights_are_not_one_burst():
    rows = only_nulls([10, 50_000])
    rows["live_ns"] = 10**10
    assert max(a.level for a in alerter(background=QUIET_WEEK).feed(rows)) == Level.WATCH


def test_history_joins_the_background_after_the_delay_less_what_was_vetoed():
    monitor = alerter(background={"events": 2, "live_seconds": 10_000, "delay_s": 600})
    rows = with_nulls(1000, [100, 200, 300, 900])
    monitor.feed(rows[: pulse_at(500)], [late_veto(200, 202)])
    assert monitor.alert_status().background_events == 2
    monitor.feed(rows[pulse_at(500) :])
    assert monitor.alert_status().background_events == 4
    assert monitor.alert_status().background_live_s == pytest.approx(10_400, abs=2 * 600 / 32)


def test_vetoes_lower_an_alert_and_then_retract_it():
    monitor = alerter(background=QUIET_WEEK)
    alerts = monitor.feed(with_nulls(300, [100, 110]), [late_veto(110, 112), late_veto(100, 113)])
    assert story(alerts)[1:] == [
        ("update", "warning", "open"),
        ("update", "watch", "open"),
        ("retraction", "watch", "retracted"),
    ]
    assert seconds(alerts[-1].mjd) == pytest.approx(114, abs=0.1)
    assert "signal lost" in alerts[-1].summary
    assert monitor.alert_status().open_alerts == ()


def test_a_run_stands_until_its_last_event_is_vetoed():
    events_s = [100, 100 + PERIOD_S]
    rows = with_nulls(200, events_s)
    for vetoed, state in ((1, "open"), (2, "retracted")):
        vetoes = [late_veto(event_s, 102) for event_s in events_s[:vetoed]]
        assert alerter(background=QUIET_WEEK).feed(rows, vetoes)[-1].state == state


def test_an_alert_that_has_ended_can_still_be_retracted():
    monitor = alerter(background=QUIET_WEEK, quiet_s=1)
    alerts = monitor.feed(with_nulls(200, [100]), [late_veto(100, 103)])
    assert [alert.state for alert in alerts] == ["open", "ended", "retracted"]


def test_a_pulsar_that_nulls_every_second_makes_few_records_and_becomes_the_background():
    monitor = alerter(background={"delay_s": 3600})
    alerts = monitor.feed(with_nulls(9000, np.arange(1, 9000)))
    assert len(alerts) < 30
    assert len({alert.id for alert in alerts}) == 1
    assert alerts[-1].state == "ended"
    assert not monitor.alert_status().learning
    assert max(len(str(part)) for part in monitor.snapshot().values()) < 10_000


def test_ids_are_not_reused_when_data_time_repeats():
    monitor, rows, alerts = alerter(background=QUIET_WEEK, quiet_s=20), with_nulls(50, [10]), []
    for _ in range(3):
        alerts += monitor.feed(rows)
        rows["pulse"] += len(rows)
        rows["segment"] += 1
    assert [alert.state for alert in alerts] == ["open", "ended"] * 3
    assert len({alert.id for alert in alerts}) == 3
    assert all(re.fullmatch(r"flicker-\d{8}-\d{6}(-\d)?", alert.id) for alert in alerts)
