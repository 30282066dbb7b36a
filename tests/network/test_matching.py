"""Which rotation is which, across the Earth and in spite of the clocks."""

import re

import numpy as np
import pytest

import monitor
from monitor.network.bulletin import ROW, Bookmark, Bulletin, Heartbeat
from monitor.network.matching import age_s
from monitor.network.member import Member
from monitor.records.chunks import Pulses
from monitor.settings.schema import Settings
from tests.network.dishes import HOBART, IAR, Sky, dishes, events, live, network, rows, store
from tests.processes import in_process
from tests.streams import simulate
from tests.timing.nights import PERIOD_S

VISIT = 30_000, 150


def combined(said, name):
    found = re.search(rf"(?m)^{name}: [\d,]+ rotations, of which ([\d,]+) are combined", said)
    return int(found[1].replace(",", "")) if found else 0


@pytest.mark.parametrize("late_turns", [0, 7, -4.4, 37 / PERIOD_S])
def test_hobart_and_iar_see_the_same_nulls_with_one_clock_out(tmp_path, late_turns):
    sky = Sky(seed=1, null_every=211)
    start_s, length_s = VISIT[0], 150 if abs(late_turns) < 100 else 400
    hobart = HOBART.store(tmp_path / "hobart", sky, (start_s, length_s))
    iar = IAR.but(clock_s=late_turns * PERIOD_S).store(tmp_path / "iar", sky, (start_s, length_s))
    out, said = network([hobart, iar])

    matched_after = 200 if abs(late_turns) < 100 else 1600
    later = rows(out, f"SELECT * FROM events WHERE pulse > {matched_after} AND kind != 'broad'")
    assert [row["pulse"] for row in later] == [p for p in events(hobart) if p > matched_after]
    assert len(later) >= 6
    assert {(row["seen_by"], row["veto"]) for row in later} == {("hobart, iar", "")}
    # The Earth's size and the dispersion come to 5 rotations, and must not be blamed on the clock.
    stated = re.search(r"iar: .* dated the pulses ([\d.]+) s (early|late)", said)
    late_s = float(stated[1]) * (1 if stated[2] == "late" else -1) if stated else 0
    assert late_s == pytest.approx(late_turns * PERIOD_S, abs=0.002)


@pytest.mark.parametrize(
    "other", [{"seed": 5}, {"start_mjd": 57649 + 100 / 86400}, {"seed": 5, "scintillation": {}}]
)
def test_unrelated_pulses_are_not_combined_and_it_says_so(tmp_path, other):
    a, b = dishes(tmp_path, {}, other | {"events": []}, nulls=[1500, 1900], duration_s=200)
    out, said = network([a, b])
    assert "b: 2,2" in said
    assert "None was matched to another member's, so none is combined." in said
    assert events(out) == events(a) == [1500, 1900]
    [fault] = rows(out, "SELECT * FROM faults")
    assert "the rotations of b could not be matched to those of a" in fault["summary"]


def test_pulses_that_do_not_vary_cannot_be_matched(tmp_path):
    _, said = network(dishes(tmp_path, {}, {}, modulation=0, jitter_s=0, duration_s=200))
    assert combined(said, "a") == 0


def test_two_that_match_are_combined_beside_a_third_that_does_not(tmp_path):
    _, said = network(dishes(tmp_path, {"seed": 9}, {"snr": 40}, {"snr": 40}, duration_s=100))
    assert combined(said, "a") == 0
    assert combined(said, "b") == combined(said, "c") > 900


def test_a_slip_of_whole_rotations_is_followed_within_seconds(tmp_path):
    keys = {"duration_s": 200, "lost_fraction": 0}
    nulls = [500, 1300, 1800]
    flux = np.concatenate([chunk.flux for chunk in simulate(nulls, **keys, dish=1)])
    first = simulate(**keys)[0]
    slipped = Pulses(first.mjd, first.seconds, 0, first.period_s, np.delete(flux, [1100, 1101], 0))
    a = store(tmp_path / "a", simulate(nulls, **keys))
    out, _ = network([a, store(tmp_path / "b", [slipped])])
    seen = rows(out, "SELECT pulse, seen_by FROM events")
    assert seen == [{"pulse": pulse, "seen_by": "a, b"} for pulse in nulls]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("J1453-6413/PT0284_0611.asc", []),
        ("pushchino/B0950+08-281217.npy", ["--period", 0.253045, "--start-mjd", 58115]),
    ],
)
def test_real_pulses_match_a_noisier_copy_whose_clock_is_out(real_data, tmp_path, name, flags):
    """No two dishes' real pulses are to hand, so the second is the first with noise added."""
    settings = {"pulsar.period": flags[1]} if flags else {}
    start = {"start_mjd": flags[-1]} if flags else {}
    stack = monitor.read_pulses(real_data / name, settings=settings, **start)
    settings = {"pulsar.period": stack.period_s, "pulsar.name": "real"}
    noise = 1.5 * np.median(np.abs(np.diff(stack.flux))) * 1.05
    flux = stack.flux + np.random.default_rng(0).normal(0, noise, stack.flux.shape).astype("f4")
    late_mjd = stack.mjd + 5 * stack.period_s / 86400
    copy = monitor.PulseStack(stack.pulse, late_mjd, stack.period_s, flux)
    monitor.replay(stack, tmp_path / "a", settings=settings)
    monitor.replay(copy, tmp_path / "b", settings=settings)
    out, said = network([tmp_path / "a", tmp_path / "b"])
    assert "late, or 5.0 rotations" in said
    assert combined(said, "a") > len(live(tmp_path / "a") & live(tmp_path / "b")) - 200
    assert set(events(out)) >= set(events(tmp_path / "a"))
    assert in_process("report", out)[0] == 0


@pytest.mark.parametrize(("moved_s", "unbroken_turns"), [(0.001, 999), (0.03, 499)])
def test_a_new_template_keeps_a_match_unless_the_pulse_has_moved(moved_s, unbroken_turns):
    sent = np.zeros(1000, ROW)
    sent["pulse"], sent["period_s"] = np.arange(1000), PERIOD_S
    sent["mjd"] = 60000 + sent["pulse"] * PERIOD_S / 86400
    sent["setup"][500:], sent["arrival_s"][500:] = 1, moved_s
    member = Member("a", Settings().pulsar)
    member.add(Bulletin(Heartbeat(), Bookmark(), False, sent), 0, 0)
    assert round(age_s(member.rows) / PERIOD_S) == unbroken_turns
