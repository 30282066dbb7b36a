"""Two simulated dishes, pulse by pulse. Run with -s for the figures."""

import numpy as np
import pytest

from monitor.records.dips import DIP_RARITY
from monitor.records.rotations import EMPTY_SNR
from monitor.settings.schema import VELA_PERIOD_S
from tests.network.dishes import alerts, dishes, dropouts, events, live, network, rows, store
from tests.processes import in_process
from tests.streams import LOGNORMAL_WEEK, simulate

long, slow = pytest.mark.long, pytest.mark.slow
VELA = {"modulation": 0.25, "structure": {}, "nbin": 256}


@pytest.mark.parametrize(
    ("snrs", "rotations", "least"),
    [
        ((25, 25), 6000, 0.99),
        pytest.param((13, 13), 24_000, 0.99, marks=slow),
        pytest.param((400, 13), 24_000, 0.99, marks=long),
        *(
            pytest.param(snrs, 120_000, least, marks=long)
            for snrs, least in [
                ((25, 25), 0.99),
                ((13, 13), 0.99),
                ((13, 400), 0.99),
                ((25, 13), 0.99),
                ((25, 8), 0.9),
                ((8, 8), 0.99),
            ]
        ),
    ],
)
def test_dropouts_are_vetoed_and_no_null_that_both_see_is_lost(tmp_path, snrs, rotations, least):
    nulls = range(360, rotations - 20, 120)
    a, b = dishes(
        tmp_path,
        {"snr": snrs[0], "faults": [dropouts(300, 120)]},
        {"snr": snrs[1], "phase": 0.2, "nbin": 512},
        nulls=nulls,
        duration_s=rotations * VELA_PERIOD_S,
        **VELA,
    )
    out, _ = network([a, b])
    false = (set(events(a)) & set(range(300, rotations, 120))) & live(b)
    vetoed = false - set(events(out))
    both = set(events(a)) & set(events(b)) & set(nulls)
    standing = set(events(out)) & set(range(300, rotations, 120))
    print(f"\nS/N {snrs}: {len(vetoed)} of {len(false)} dropouts vetoed; {len(both)} nulls")
    print(f"Of all its dropouts, whether it took them for events or not, {len(standing)} stand.")
    assert min(len(false), len(both)) > 40  # At S/N 8 most nulls are only dips.
    assert len(vetoed) >= least * len(false)
    assert both <= set(events(out))
    by_pulse = {row["pulse"]: row for row in rows(out, "SELECT * FROM events")}
    assert {by_pulse[pulse]["seen_by"] for pulse in both} == {"a, b"}
    marks = {tuple(by_pulse[p][k] for k in ("veto", "seen_by", "contradicted_by")) for p in vetoed}
    assert marks == {("another dish saw the pulse", "a", "b")}


def found(folder, pulses):
    """How many of these pulses are events, and how many are dips."""
    dips = [row["pulse"] for row in rows(folder, "SELECT pulse FROM dips")]
    return np.array([np.isin(pulses, each).sum() for each in (events(folder), dips)])


def dimmed(rotations, ratio, seed, scatter=0.2):
    pulses = range(500, rotations - 20, 100)
    faint = [{"rotation": r, "kind": "faint", "flux_ratio": ratio} for r in pulses]
    keys = {"events": faint, "duration_s": rotations * VELA_PERIOD_S, "modulation": scatter}
    return pulses, VELA | keys | {"seed": seed}


@slow
@pytest.mark.parametrize(
    ("ratio", "scatter", "rotations"),
    [
        (0.2, 0.2, 40_000),
        *(
            pytest.param(ratio, scatter, 150_000, marks=long)
            for ratio, scatter in [(0.1, 0.2), (0.2, 0.2), (0.3, 0.2), (0.2, 0.3)]
        ),
    ],
)
def test_two_dishes_of_8_find_as_much_as_one_of_11(tmp_path, ratio, scatter, rotations):
    pulses, keys = dimmed(rotations, ratio, 1, scatter)
    a, b, one = dishes(tmp_path, {"snr": 8}, {"snr": 8}, {"snr": 11.3}, **keys)
    out, _ = network([a, b])
    counts = [found(folder, pulses) for folder in (a, out, one)]
    print(f"\n{len(pulses)} dimmed to {ratio}: at 8, at 8 and 8, and at 11.3: {counts}")
    assert counts[2].min() > 20
    assert (counts[1] >= 0.9 * counts[2]).all()
    for event in rows(out, "SELECT kind, snr FROM events WHERE veto = '' AND kind != 'broad'"):
        assert event["kind"] == ("full_null" if event["snr"] < EMPTY_SNR else "quasi_null")


@slow
@pytest.mark.parametrize(
    ("snr", "faint_snr", "ratio"),
    [
        (13, 3, 0.25),
        *(pytest.param(*each, marks=long) for each in [(8, 2, 0.1), (25, 6, 0.25), (25, 1, 0.25)]),
        pytest.param(200, 13, 0.3, marks=long),
    ],
)
def test_a_far_fainter_dish_costs_no_event(tmp_path, snr, faint_snr, ratio):
    pulses, keys = dimmed(30_000, ratio, 2)
    a, b = dishes(tmp_path, {"snr": snr}, {"snr": faint_snr}, **keys)
    out, said = network([a, b])
    alone, both = found(a, pulses), found(out, pulses)
    print(f"\nS/N {snr} finds {alone}, and with {faint_snr} {both}. {said.splitlines()[-1]}")
    assert both[0] >= alone[0] > 20
    assert both[1] >= alone[1] - 2
    assert len(live(out)) >= len(live(a))


def test_one_member_alone_gives_its_own_events_and_alerts(tmp_path):
    [a] = dishes(tmp_path, {}, nulls=[300, 400], duration_s=60, settings=LOGNORMAL_WEEK)
    out, _ = network([a], *LOGNORMAL_WEEK)
    query = "SELECT pulse, mjd, kind, ln_bf, snr, flux_ratio, rarity, flux FROM events"
    assert rows(out, query) == rows(a, query) != []
    assert [each.summary for each in alerts(out)] == [each.summary for each in alerts(a)] != []


def test_dropouts_raise_a_warning_at_their_dish_and_none_in_the_network(tmp_path):
    own = {"faults": [dropouts(400, 100, turns=2)]}
    a, b = dishes(tmp_path, own, {}, duration_s=90, settings=LOGNORMAL_WEEK)
    assert alerts(a)[-1].level.label == "warning"
    assert alerts(network([a, b], *LOGNORMAL_WEEK)[0]) == []


def test_a_warning_from_before_a_dish_is_matched_is_passed_on_and_ended(tmp_path):
    """The faint dish leads, as it began first, and sees nothing."""
    keys = {"nulls": [60, 70, 80, 90], "duration_s": 100, "settings": LOGNORMAL_WEEK}
    [a] = dishes(tmp_path, {}, **keys)
    b = store(tmp_path / "b", simulate(snr=4, start_mjd=57649 - 60 / 86400, duration_s=160))
    out, _ = network([a, b], *LOGNORMAL_WEEK, "alerts.quiet_s=60")
    told = [(each.id[:10], each.level.label, each.state) for each in alerts(out)]
    assert told == [("flicker-a-", "warning", "open"), ("flicker-a-", "warning", "ended")]
    assert "no other dish has checked them" in alerts(out)[0].summary
    assert in_process("report", out)[0] == 0


def test_a_null_before_the_only_dish_loses_the_signal_is_vetoed_in_the_network_too(tmp_path):
    own = {"faults": [{"kind": "off_source", "start_s": 40, "duration_s": 30}]}
    a, b = dishes(tmp_path, own, {"snr": 3}, nulls=[400], duration_s=90, **VELA)
    out, _ = network([a, b], *LOGNORMAL_WEEK)
    assert rows(out, "SELECT veto FROM events WHERE pulse = 400") == [{"veto": "signal lost"}]
    assert alerts(out)[-1].state == "retracted"


def test_either_dish_carries_on_while_the_other_is_away(tmp_path):
    first = {"faults": [{"kind": "dropout", "start_s": 60, "duration_s": 60}]}
    second = {"faults": [{"kind": "off_source", "start_s": 150, "duration_s": 60}], "snr": 40}
    nulls = [400, 1000, 2000, 2800]
    out, _ = network(dishes(tmp_path, first, second, nulls=nulls, duration_s=270, **VELA))
    seen = rows(out, "SELECT pulse, seen_by FROM events WHERE veto = '' AND kind != 'broad'")
    assert [tuple(row.values()) for row in seen] == list(
        zip(nulls, ["a, b", "b", "a", "a, b"], strict=True)
    )
    assert len(live(out)) > 0.995 * 270 / VELA_PERIOD_S


@slow
@pytest.mark.parametrize(
    ("snrs", "excess"), [((8, 8), 1), ((25, 13), 1), pytest.param((4,) * 6, 1.5, marks=long)]
)
def test_ordinary_combined_pulses_are_as_rare_as_the_manual_says(tmp_path, snrs, excess):
    members = dishes(tmp_path, *({"snr": snr} for snr in snrs), duration_s=3000, **VELA)
    out, _ = network(members)
    [held] = rows(out, "SELECT sum(rotations) AS n, total(usual_snr) AS snr FROM sensitivity")
    dips = len(rows(out, "SELECT 1 FROM dips"))
    print(f"\nS/N {snrs}: {held['snr'] / held['n']:.1f}, {dips} dips in {held['n']} rotations")
    assert held["n"] > 0.9 * 3000 / VELA_PERIOD_S
    assert held["snr"] / held["n"] == pytest.approx(np.hypot.reduce(snrs), rel=0.15)
    assert dips == pytest.approx(excess * DIP_RARITY * held["n"], rel=0.4)
