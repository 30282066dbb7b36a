"""What a channel for people is given, by a real outbox and store that start again at each step."""

import pytest

from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox
from monitor.notify.text import words_of
from monitor.records.findings import Findings
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.store.writer import Run, open_store
from tests.notify.nights import NIGHT_OF_2016, glitch, record
from tests.notify.receivers import channel, keys_of

PERSON = channel("person", kind="apprise", url_env="NOT_SET")


@pytest.fixture(params=["one life", "a restart after each record"])
def owed(request, tmp_path, caplog):
    """Address alerts with no dispatcher and no secret, and give all that waits in the store."""

    def address(alerts, *settings):
        settings = load(Settings, None, settings or [PERSON])
        for batch in [alerts] if request.param == "one life" else [[each] for each in alerts]:
            with open_store(tmp_path, Run("run", "", settings), resume=True) as store:
                outbox = Outbox(store, Origin(settings, "current"), {})
                store.add(Findings(alerts=tuple(batch)))
                outbox.address(batch)
                store.commit()
                outbox.release()
                notices = [each.notice for each in store.delivery_history()[0]]
        assert not caplog.text
        return notices

    return address


def steps(notices):
    return [(each["id"], each["record_number"], each["incident"]["step"]) for each in notices]


def incident_keys(notices):
    return [each["incident"]["key"] for each in notices]


def test_a_warning_and_its_glitch_are_one_incident_of_four_messages(owed):
    notices = owed(NIGHT_OF_2016)
    assert steps(notices) == [
        ("f", 2, "raise"),
        ("g", 1, "raise"),
        ("g", 3, "update"),
        ("g", 5, "close"),
    ]
    assert len(set(incident_keys(notices))) == 1
    assert [each["incident"]["number"] for each in notices] == [1, 2, 3, 4]


def test_a_warning_that_outlasts_its_glitch_closes_with_the_glitchs_final_size(owed):
    *before, warning_ends, glitch_ends = NIGHT_OF_2016
    assert steps(owed([*before, glitch_ends]))[-1] == ("g", 3, "update")
    last = owed([warning_ends])[-1]
    assert steps([last]) == [("g", 5, "close")]
    assert last["delta_nu_over_nu"] == glitch_ends.spin_up.delta_nu_over_nu


@pytest.mark.parametrize(
    ("keys", "count", "has_incident"),
    [
        ({"kind": "apprise", "level": "watch"}, 5, True),
        ({"kind": "apprise", "level": "glitch"}, 3, True),
        ({"kind": "apprise", "every_record": True}, 8, True),
        ({"kind": "webhook", "every_record": False}, 4, True),
        ({"kind": "webhook"}, 8, False),
    ],
)
def test_the_settings_choose_how_much_is_told(owed, keys, count, has_incident):
    notices = owed(NIGHT_OF_2016, channel("x", url_env="NOT_SET", **keys))
    assert len(notices) == count
    assert {"incident" in each for each in notices} == {has_incident}
    if has_incident:
        assert [step for *_, step in steps(notices)].index("close") == count - 1


@pytest.mark.parametrize(
    ("retracted", "step", "title"),
    [
        (record("f", 2, "warning", "retracted"), "update", "warning retracted; the glitch alert"),
        (glitch(2, state="retracted"), "lower", "alert retracted; the warning"),
    ],
)
def test_a_retraction_says_that_the_other_alert_stands(owed, retracted, step, title):
    last = owed([record("f", 1, "warning"), glitch(1), retracted])[-1]
    assert last["incident"]["step"] == step
    assert words_of(last, False)[0] == f"Vela: glitch {title} stands"


@pytest.mark.parametrize("owed", ["one life"], indirect=True)
def test_alerts_that_are_retracted_together_are_not_said_to_stand(owed):
    owed([record("f", 1, "warning"), glitch(1)])
    notices = owed([record("f", 2, "warning", "retracted"), glitch(2, state="retracted")])[2:]
    assert steps(notices) == [("f", 2, "update"), ("g", 2, "close")]
    assert [words_of(each, False)[0] for each in notices] == [
        "Vela: glitch warning retracted",
        "Vela: glitch alert retracted",
    ]


def test_a_fall_in_level_is_told_and_a_lesser_alert_wakes_nobody(owed):
    notices = owed([record("f", 1, "warning"), record("f", 2, "watch"), record("f", 3, "watch")])
    assert steps(notices) == [("f", 1, "raise"), ("f", 2, "lower")]
    assert steps(owed([glitch(1), record("f", 4, "warning")]))[2:] == [
        ("g", 1, "raise"),
        ("f", 4, "update"),
    ]


ALIASED = {"size": 1.3e-6, "error": 1.1e-6, "aliases": (2.34e-6,)}
PRECISE = {"size": 2e-6, "error": 1e-9}


@pytest.mark.parametrize(
    ("state", "told", "now", "is_told"),
    [
        ("open", {"size": 2.4e-6, "error": 4e-7}, {"size": 1.3e-6, "error": 7e-8}, False),
        ("open", {"size": 2.4e-6, "error": 1e-7}, {"size": 1.3e-6, "error": 7e-8}, True),
        ("open", PRECISE, {"size": 1.96e-6, "error": 1e-9}, False),
        ("ended", PRECISE, {"size": 1.96e-6, "error": 1e-9}, True),
        ("ended", PRECISE, {"size": 2.001e-6, "error": 1e-9}, False),
        ("open", PRECISE, PRECISE | {"late_s": 60}, False),
        ("open", PRECISE, PRECISE | {"late_s": 6000}, True),
        ("open", ALIASED, {"size": 2.34e-6, "error": 1e-8}, False),
        ("ended", ALIASED, ALIASED | {"size": 2.34e-6, "aliases": (1.3e-6,)}, False),
        ("ended", ALIASED, {"size": 1.3e-6, "error": 1e-8}, True),
    ],
)
def test_a_correction_is_sent_only_for_what_is_plainly_wrong(owed, state, told, now, is_told):
    alerts = [glitch(1, **told), glitch(2, state=state, **told), glitch(3, state=state, **now)]
    assert (("g", 3) in keys_of(owed(alerts))) == is_told


def test_late_news_and_a_later_alert_leave_each_other_alone(owed):
    later = [record("next", 1, "warning"), glitch(6, state="retracted")]
    notices = owed([*NIGHT_OF_2016, *later, record("next", 2, "warning", "ended")])
    assert steps(notices)[4:] == [("next", 1, "raise"), ("g", 6, "close"), ("next", 2, "close")]
    closed, opened, late, ended = incident_keys(notices)[3:]
    assert len({closed, opened, late}) == 3
    assert ended == opened


def test_an_incident_that_an_earlier_release_began_is_carried_on(owed):
    owed(NIGHT_OF_2016[:4], channel("person", kind="webhook", url_env="NOT_SET"))
    notices = owed(NIGHT_OF_2016[4:])
    assert steps(notices[3:]) == [("g", 3, "update"), ("g", 5, "close")]
    assert len(set(incident_keys(notices[3:]))) == 1
    assert notices[-1]["incident"]["key"].startswith("f-")


def test_an_alert_whose_end_the_channel_missed_holds_no_incident_open(owed, tmp_path):
    owed([record("f", 1, "warning")])
    with open_store(tmp_path, Run("run", "", load(Settings, None, [])), resume=True) as store:
        store.add(Findings(alerts=(record("f", 2, "warning", "ended"),)))
        store.commit()
    notices = owed([record("next", 1, "warning"), record("next", 2, "warning", "ended")])
    assert steps(notices)[1:] == [("next", 1, "raise"), ("next", 2, "close")]
    assert len(set(incident_keys(notices))) == 2
