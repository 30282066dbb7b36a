"""`network DIR DIR`: what it takes, what it refuses, and what can be done with its results."""

import sqlite3
import tarfile
from decimal import Decimal

import pytest

from monitor.store.export import COLUMNS
from monitor.store.schema import FORMAT_VERSION
from tests.network.dishes import alerts, dishes, events, network, rows, store
from tests.processes import in_process
from tests.store.test_released import RELEASED
from tests.streams import simulate


def refusal(*words):
    status, _, warned = in_process("network", *words)
    assert (status, len(warned.splitlines())) == (1, 1), warned
    return warned


def test_what_cannot_be_combined_is_refused_with_the_cause(tmp_path):
    a, b = dishes(tmp_path, {}, {}, duration_s=20)
    other = store(tmp_path / "other", simulate(period_s=0.18), "pulsar.period=0.18")
    done, _ = network([a, b])
    out = "--out", tmp_path / "new"
    assert "name the members' folders, or set network.members" in refusal(*out)
    assert "named twice" in refusal(a, a / "results.sqlite", *out)
    assert "holds no results" in refusal(a, tmp_path, *out)
    assert "it is a network's" in refusal(done, a, *out)
    assert "it is of Vela (0.18 s)" in refusal(a, other, *out)
    assert "holds the results of a network" in refusal(a, b, "--out", done)
    assert "holds the results of a replay" in refusal(a, b, "--out", b)
    assert "network.members.a.endpoint must be given" in refusal(
        *out, "--set", "network.members.a.clock=maser"
    )
    assert not (tmp_path / "new").exists()


def test_simulated_data_never_joins_real(tmp_path):
    a, b = dishes(tmp_path, {}, {}, duration_s=20)
    with sqlite3.connect(b / "results.sqlite") as db:
        db.execute("UPDATE runs SET simulated = 0")
    assert "a: it is simulated, and cannot join" in refusal(a, b, "--out", tmp_path / "new")


def test_the_order_of_the_folders_changes_nothing_and_folders_of_one_name_are_told_apart(
    tmp_path, exported
):
    a, b = (
        store(tmp_path / site / "results", simulate([300], dish=dish))
        for dish, site in enumerate(["hobart", "iar"])
    )
    first, second = network([a, b])[0], network([b, a])[0]
    assert all(exported(first, table) == exported(second, table) for table in COLUMNS)
    assert [row["seen_by"] for row in exported(first, "events")] == ["hobart-results, iar-results"]


def test_what_was_excluded_at_a_member_is_left_out(tmp_path):
    a, b = dishes(tmp_path, {}, {"start_mjd": 57650}, nulls=[200, 400])
    span = "--from", 57649, "--to", 57649 + 25 / 86400, "--reason", "Wind"
    assert in_process("exclude", a, *span)[0] == 0
    assert len(events(network([a, b])[0])) == 3


@pytest.mark.slow
def test_an_event_that_neither_dish_had_alone_is_in_the_report(tmp_path):
    faint = [{"rotation": r, "kind": "faint", "flux_ratio": 0.35} for r in range(500, 3000, 50)]
    out, _ = network(dishes(tmp_path, {"snr": 20}, {"snr": 20}, events=faint, duration_s=280))
    assert rows(out, "SELECT 1 FROM events WHERE veto = '' AND ln_bf IS NULL")
    assert in_process("report", out)[0] == 0
    assert "<th>Seen by" in (out / "report.html").read_text()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stores_of_every_release_can_be_members(tmp_path, version):
    with tarfile.open(RELEASED / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for name in ("run", "survey"):
        out, _ = network([tmp_path / name], name=f"of-{name}")
        assert len(events(out)) == len(events(tmp_path / name)) == 2


@pytest.mark.slow
def test_real_toas_shared_between_two_members_give_each_glitch_once(real_data, tmp_path):
    """Molonglo's TOAs of even days go to one member, and those of odd days to the other."""
    lines = (real_data / "timing/vela-utmost.tim").read_text().splitlines()
    toas = [line for line in lines if len(line.split()) > 4 and not line.startswith(("C ", "#"))]
    members = [tmp_path / "even", tmp_path / "odd"]
    for parity, member in enumerate(members):
        own = [line for line in toas if int(Decimal(line.split()[2])) % 2 == parity]
        (tim := member.with_suffix(".tim")).write_text("\n".join(["FORMAT 1", *own]))
        par = f"pulsar.ephemeris={real_data / 'timing/vela-2014.par'}"
        assert in_process("replay", tim, "--out", member, "--set", par)[0] == 0

    def glitches(folder):
        lasts = {alert.id: alert for alert in alerts(folder)}.values()
        return [last.spin_up for last in lasts if last.state != "retracted"]

    found = glitches(network(members)[0])
    assert [each.delta_nu_over_nu for each in found] == pytest.approx([1.43e-6, 2.5e-6], rel=0.03)
    for spin_up, epoch_mjd, *own in zip(
        found, [57734.485, 58515.593], *map(glitches, members), strict=True
    ):
        assert spin_up.gap_start_mjd == max(each.gap_start_mjd for each in own) < epoch_mjd
        assert spin_up.gap_end_mjd == min(each.gap_end_mjd for each in own) > epoch_mjd
