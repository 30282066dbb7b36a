"""What a released version stored opens whole, and can be gone on with.

Each archive in `released` holds a daemon's folder and a survey's, of simulated data, with the
tables that the release exported from them. From format 10 it holds a network's too. They are never
made again. A new format adds its own:

    python -m tests.store.test_released
"""

import csv
import io
import json
import os
import sqlite3
import subprocess
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

import monitor
from monitor.records.faults import Fault
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from monitor.store.export import COLUMNS
from monitor.store.schema import FORMAT_VERSION
from monitor.store.set_aside import add_fault
from monitor.vetoes.rules import Veto
from monitor.zeromq.wire import encode
from tests.network.live import free_endpoint, start_network
from tests.notify.receivers import Hook, channel, keys_of
from tests.processes import COMMAND, Daemon, wait_for
from tests.streams import QUIET_WEEK, cut, simulate

RELEASED = Path(__file__).with_name("released")
SETTINGS = (
    QUIET_WEEK,
    channel("hook", kind="webhook", url_env="HOOK", level="watch"),
    "alerts.background.delay_s=10",
    "confirm.self_test_s=10",
    "ingest.idle_s=600",
)


def stream(first, stop, **keys):
    keys |= {"duration_s": 600 * VELA_PERIOD_S, "nbin": 256, "lost_fraction": 0}
    chunks = simulate([100, 160, 425], **keys)
    return [chunk for chunk in cut(chunks, [4]) if first <= chunk.offset < stop]


def record(path, start_mjd):
    events = [{"rotation": 100, "kind": "full_null"}]
    write_simulation(Scenario(start_mjd=start_mjd, duration_s=30, nbin=256, events=events), path)


BETWEEN = [pytest.param(version, marks=pytest.mark.slow) for version in range(2, FORMAT_VERSION)]


@pytest.fixture(params=[1, *BETWEEN, FORMAT_VERSION])
def released(request, tmp_path):
    with tarfile.open(RELEASED / f"format-{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    return tmp_path / "released"


def as_released(released, name, table):
    """A table that the release did not have is empty."""
    path = released / f"{name}-{table}.csv"
    return list(csv.DictReader(io.StringIO(path.read_text() if path.exists() else "")))


def assert_begins_with(rows, old_rows):
    """A later release may add columns."""
    pairs = zip(rows[: len(old_rows)], old_rows, strict=True)
    assert [{column: row[column] for column in old} for row, old in pairs] == old_rows


def test_a_daemons_folder_opens_whole_and_the_daemon_goes_on_with_it(
    released, cli, daemon, exported
):
    assert "2 null or quasi-null events" in cli("report", released / "run").stdout
    owed = [(a["id"], int(a["record_number"])) for a in as_released(released, "run", "alerts")]
    with Hook() as hook:
        live = daemon(*SETTINGS, out=released / "run", env=os.environ | {"HOOK": hook.url})
        assert (live.metric("background_events"), live.metric("alert_level")) == (2, 2)
        wait_for(lambda: keys_of(hook.taken) == owed)
    live.push(stream(400, 444))  # Too few rotations to learn a template from.
    wait_for(lambda: live.metric("rotations_total", status="pulse"))
    wait_for(lambda: json.loads(live.get("/page/history.json")[1])["hour"])
    live.stop()
    assert "3 null or quasi-null events" in cli("report", live.out).stdout
    tables = {table: exported(live.out, table) for table in COLUMNS}
    for table, rows in tables.items():
        assert_begins_with(rows, as_released(released, "run", table))
    assert [event["pulse"] for event in tables["events"]] == ["100", "160", "425"]
    assert float(tables["events"][-1]["rarity"]) < 1e-6
    assert {alert["id"] for alert in tables["alerts"]} == {owed[0][0]}

    again = daemon(*SETTINGS, out=live.out, env=os.environ | {"HOOK": hook.url})
    assert (again.metric("background_events"), again.metric("alert_level")) == (2, 2)


def test_a_survey_takes_a_new_file_and_keeps_what_it_had(released, cli, exported, tmp_path):
    record(tmp_path / "later.npy", 57800)
    cli("survey", tmp_path / "later.npy", "--out", released / "survey", "--workers", 1)
    tables = {table: exported(released / "survey", table) for table in ("pulses", "events")}
    for table, rows in tables.items():
        assert_begins_with(rows, as_released(released, "survey", table))
    assert len(tables["events"]) == 3
    places = [(Path(event["file"]).name, event["file_pulse"]) for event in tables["events"]]
    named = (
        [("a.npy", "100"), ("b.npy", "100")]
        if "file" in as_released(released, "survey", "events")[0]
        else [("", "")] * 2
    )
    assert places == [*named, ("later.npy", "100")]
    assert [int(toa["mjd_day"]) for toa in exported(released / "survey", "toas")] == [
        57700,
        57701,
        57800,
    ]


def test_reading_changes_nothing_and_a_survey_still_gives_its_background(
    released, exported, daemon
):
    paths = sorted(released.glob("*/*.sqlite"))
    before = [path.read_bytes() for path in paths]
    for name in ("run", "survey"):
        for table in COLUMNS:
            rows = exported(released / name, table)
            assert len(rows) == len(as_released(released, name, table))
            assert_begins_with(rows, as_released(released, name, table))
    live = daemon(f"alerts.background.survey={released / 'survey'}")
    wait_for(lambda: live.metric("background_events") == 2)
    assert live.metric("background_live_seconds") == pytest.approx(1200 + 2 * 30, abs=2)
    assert [path.read_bytes() for path in paths] == before


@pytest.mark.parametrize("released", range(6, FORMAT_VERSION + 1), indirect=True)
def test_a_store_with_a_visit_set_aside_is_read_without_an_upgrade(released):
    folder = released / "survey"
    before = {table: monitor.load_table(folder, table) for table in COLUMNS}
    with closing(sqlite3.connect(folder / "results.sqlite")) as db, db:
        ruling = Fault(0, 335, 57700.0, 57700.1, "set aside", Veto.WRONG_DATE, "", 57701.0)
        add_fault(db, ruling)
    after = {table: monitor.load_table(folder, table) for table in COLUMNS}
    assert after["events"]["veto"].tolist() == [Veto.WRONG_DATE.reason, ""]
    assert after["toas"]["set_aside"].tolist() == [Veto.WRONG_DATE.reason, ""]
    for table in ("events", "toas"):
        assert list(after[table]) == list(before[table])
        assert after[table]["mjd"].equals(before[table]["mjd"])


@pytest.mark.slow
@pytest.mark.parametrize("released", range(10, FORMAT_VERSION + 1), indirect=True)
def test_a_networks_folder_opens_whole_and_the_network_goes_on_with_it(released, daemon, exported):
    endpoints = {name: free_endpoint() for name in "ab"}
    members = [
        daemon(f"publish.endpoint={endpoint}", *SETTINGS[2:], out=released / name)
        for name, endpoint in endpoints.items()
    ]
    live = start_network(daemon, endpoints, QUIET_WEEK, *SETTINGS[2:], out=released / "network")
    assert live.metric("alert_level") == 2
    for dish, member in enumerate(members):
        member.push(stream(300, 600, dish=dish))
    wait_for(lambda: live.metric("rotations_total", status="full_null"))
    live.stop()
    tables = {table: exported(live.out, table) for table in COLUMNS}
    for table, rows in tables.items():
        assert_begins_with(rows, as_released(released, "network", table))
    assert [event["pulse"] for event in tables["events"]] == ["100", "160", "425"]
    assert tables["events"][-1]["seen_by"] == "a, b"


def release(folder):
    with Hook(503) as hook:
        live = Daemon(folder / "run", folder / "log", SETTINGS, env=os.environ | {"HOOK": hook.url})
        live.wait_until_up()
        polarised = stream(0, 300, polarisation={"pulses": {161: 0.3, 162: 0.3}})
        live.push(encode(chunk, "vela") for chunk in polarised)
        live.stop()
    for undo in [], ["--undo"]:
        span = "--from", "2000-01-01", "--to", "2016-09-18T00:00:02", "--reason", "A trial"
        subprocess.run([*COMMAND, "exclude", live.out, *span, "--by", "test", *undo], check=True)
    record(folder / "a.npy", 57700)
    record(folder / "b.npy", 57701)
    subprocess.run(
        [*COMMAND, "survey", "a.npy", "b.npy", "--out", "survey"], cwd=folder, check=True
    )
    for dish, name in enumerate("ab"):
        member = Daemon(folder / name, folder / "log", SETTINGS[2:])
        member.wait_until_up()
        member.push(encode(chunk, "vela") for chunk in stream(0, 300, dish=dish))
        member.stop()
    words = ["network", "a", "b", "--out", "network", "--set", QUIET_WEEK]
    subprocess.run([*COMMAND, *words], cwd=folder, check=True)
    for name in ("run", "survey", "network"):
        for table in COLUMNS:
            words = ["export", name, "--table", table, "-o", f"{name}-{table}.csv"]
            subprocess.run([*COMMAND, *words], cwd=folder, check=True)
    with tarfile.open(RELEASED / f"format-{FORMAT_VERSION}.tar.xz", "x:xz") as archive:
        for path in sorted([*folder.glob("*/*.sqlite"), *folder.glob("*-*.csv")]):
            archive.add(path, path.relative_to(folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        release(Path(scratch))
