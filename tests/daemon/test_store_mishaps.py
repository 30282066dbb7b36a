"""The real daemon, with a store that is removed, replaced, damaged, locked or given a bad row."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from monitor.store.reader import open_own_results
from monitor.store.schema import FILE_NAME, FORMAT_VERSION
from monitor.store.writer import locked
from tests.daemon.test_restart import WEBHOOK, between, stored, stream
from tests.notify.receivers import keys_of
from tests.processes import in_process, wait_for
from tests.streams import QUIET_WEEK

pytestmark = pytest.mark.slow

SETTINGS = (QUIET_WEEK, WEBHOOK, "ingest.idle_s=0.2")
FLAG = "--set-aside-damaged"
FREE = ("--set", "http.listen=", "--set", "ingest.endpoint=tcp://127.0.0.1:*")
CHUNKS = stream(600, [100, 160])


def by_hand(path, script):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(script)


def back_up(path, copy):
    with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)


def last_pulse(folder):
    with open_own_results(folder) as results:
        return next(results.rows("SELECT max(last_pulse) AS pulse FROM pages"))["pulse"] or 0


def feed(live, first, stop):
    live.push(between(CHUNKS, first, stop))
    wait_for(lambda: last_pulse(live.out) == stop - 1)


def assert_in_trouble(live, words):
    wait_for(lambda: words in live.get("/readyz")[1] and words in live.log)
    assert live.metric("store_errors_total") > 0


def wait_until_well(live):
    wait_for(lambda: live.metric("store_failing") == 0)


@pytest.fixture
def alerted(daemon, hook, tmp_path):
    """A daemon with an open alert that it could not send, and a backup from before the alert."""
    hook.status = 503
    live = daemon(*SETTINGS, flags=[FLAG])
    feed(live, 0, 60)
    back_up(live.out / FILE_NAME, tmp_path / "backup")
    feed(live, 60, 300)
    return live


MISHAPS = {
    "rm file": lambda path, backup: path.unlink(),
    "rm folder": lambda path, backup: shutil.rmtree(path.parent),
    "mv file": lambda path, backup: path.rename(backup.with_name(FILE_NAME)),
    "mv folder": lambda path, backup: path.parent.rename(backup.with_name("moved")),
    "cp junk": lambda path, backup: path.write_text("notes " * 999),
    "cp backup": lambda path, backup: shutil.copyfile(backup, path),
    "mv backup": lambda path, backup: backup.replace(path),
    "restore backup": lambda path, backup: back_up(backup, path),
    "rm journal": lambda path, backup: path.with_name(f"{FILE_NAME}-wal").unlink(),
    "rm lock": lambda path, backup: path.with_name(".lock").unlink(),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_the_daemon_says_so_and_goes_on_with_its_alert_and_outbox(
    alerted, daemon, hook, tmp_path, mishap
):
    live = alerted
    before, alerts = stored(live.out)
    MISHAPS[mishap](live.out / FILE_NAME, tmp_path / "backup")
    assert_in_trouble(live, str(live.out))
    live.push(between(CHUNKS, 300, 400))
    wait_until_well(live)
    wait_for(lambda: last_pulse(live.out) == 399)
    live.kill()

    hook.status = 200
    again = daemon(*SETTINGS)
    assert again.metric("alert_level") == alerts[-1].level == 2
    wait_for(lambda: again.metric("outbox_alerts") == 0)
    assert keys_of(hook.taken) == [(alert.id, alert.record_number) for alert in alerts]
    again.stop()
    after, kept = stored(live.out)
    assert kept == alerts
    assert "missing" not in {after[pulse] for pulse in range(300, 400)}
    if mishap in ("rm journal", "rm lock"):
        assert before.items() <= after.items()
    elif "backup" in mishap:
        assert (after[0], after[200]) == (before[0], "missing")
    else:
        assert min(after) == 300
    if mishap in ("mv file", "mv folder"):
        assert stored(tmp_path / "moved" if "folder" in mishap else tmp_path) == (before, alerts)
    if mishap == "cp junk":
        assert next(live.out.glob(f"damaged-*/{FILE_NAME}")).read_text() == "notes " * 999


def test_a_new_store_keeps_the_state_though_no_data_comes_before_a_restart(alerted, daemon):
    shutil.rmtree(alerted.out)
    alerted.stop()
    again = daemon(*SETTINGS)
    assert again.metric("alert_level") == 2
    feed(again, 300, 400)
    again.stop()
    assert list(stored(again.out)[0]) == list(range(300, 400))
    assert in_process("report", again.out)[0] == 0


@pytest.mark.parametrize("put", [shutil.copyfile, shutil.move])
def test_the_database_of_another_program_is_left_as_it_was_put(alerted, tmp_path, put):
    path, theirs = alerted.out / FILE_NAME, tmp_path / "theirs"
    by_hand(theirs, "CREATE TABLE theirs (x)")
    content = theirs.read_bytes()
    put(theirs, path)
    alerted.push(between(CHUNKS, 300, 400))
    assert_in_trouble(alerted, "glitch-monitor did not write it")
    assert (alerted.get("/readyz")[0], alerted.metric("store_failing")) == (503, 1)
    assert path.read_bytes() == content
    path.unlink()
    wait_until_well(alerted)
    alerted.stop()
    assert set(range(300, 400)) <= stored(alerted.out)[0].keys()


def test_a_folder_that_another_daemon_takes_is_its_own_and_what_waits_is_saved_apart(
    alerted, daemon, tmp_path
):
    other = daemon(out=tmp_path / "other")
    alerted.out.rename(tmp_path / "moved")
    alerted.out.symlink_to(other.out)
    assert_in_trouble(alerted, "another glitch-monitor writes there")
    alerted.push([replace(chunk, simulated=True) for chunk in CHUNKS[:2]])
    alerted.push(between(CHUNKS, 300, 400))
    other.stop()
    assert_in_trouble(alerted, "it is another store")
    alerted.stop()
    assert stored(other.out) == ({}, [])
    assert not (other.out / "drill").exists()
    status, alerts = stored(next(other.out.glob("unsaved-*")))
    assert (max(status), alerts[-1].state) == (399, "open")


def test_the_store_of_a_drill_goes_on_too(daemon):
    live = daemon(QUIET_WEEK, "ingest.idle_s=600")
    drill = [replace(chunk, simulated=True) for chunk in CHUNKS]
    live.push(between(drill, 0, 300))
    wait_for(lambda: live.metric("drill_alert_level") == 2)
    shutil.rmtree(live.out)
    wait_for(lambda: live.log.count("going on in a new store") == 2)
    live.push(between(drill, 300, 400))
    live.stop()
    status, alerts = stored(live.out / "drill")
    assert (max(status), alerts[-1].state) == (399, "open")


def test_upkeep_by_hand_is_no_mishap(alerted):
    path = alerted.out / FILE_NAME
    upkeep = ["PRAGMA wal_checkpoint", "VACUUM", "PRAGMA wal_checkpoint(TRUNCATE)"]
    for first, script in zip(range(300, 600, 100), upkeep, strict=True):
        by_hand(path, script)
        path.touch()
        feed(alerted, first, first + 100)
    alerted.stop()
    assert "going on in" not in alerted.log
    assert list(stored(alerted.out)[0]) == list(range(600))


def test_a_lock_is_called_that_and_a_bad_row_holds_nothing_back(daemon, hook):
    live = daemon(*SETTINGS)
    with closing(sqlite3.connect(live.out / FILE_NAME, isolation_level=None)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        live.push(between(CHUNKS, 0, 300))
        assert_in_trouble(live, "another program has locked it")
        connection.execute("INSERT INTO dips VALUES (100, 0, 0, 0, 0, 0, 0)")
        connection.execute("COMMIT")
    wait_for(lambda: "left out: UNIQUE constraint failed: dips.pulse" in live.log)
    wait_until_well(live)
    live.stop()
    status, alerts = stored(live.out)
    assert (len(status), len(alerts)) == (300, len(hook.taken))
    with open_own_results(live.out) as results:
        assert {100, 160} <= set(results.dips()["pulse"])


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def spoil_table(path, table):
    with closing(sqlite3.connect(path)) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = ?"
        (block,) = connection.execute(query, (table,)).fetchone()
    overwrite(path, (block - 1) * 4096, b"\xff" * 4096)


def set_snapshot(path, value):
    by_hand(path, f"UPDATE snapshot SET value = {value} WHERE part LIKE 'alert.%'")


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:9000]),
    "zeroed header": lambda path: overwrite(path, 0, bytes(4096)),
    "corrupt pages": lambda path: spoil_table(path, "pages"),
    "corrupt outbox": lambda path: spoil_table(path, "outbox"),
    "snapshot is not JSON": lambda path: set_snapshot(path, "'{'"),
    "snapshot is not text": lambda path: set_snapshot(path, "CAST(x'ff' AS TEXT)"),
    "snapshot has another shape": lambda path: set_snapshot(path, "'[]'"),
}


@pytest.fixture
def used(daemon):
    """The path of a store whose daemon has stopped."""
    live = daemon(QUIET_WEEK)
    live.push(between(CHUNKS, 0, 300))
    live.stop()
    return live.out / FILE_NAME


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_set_aside_whole_but_only_if_asked(used, daemon, damage):
    DAMAGE[damage](used)
    content = used.read_bytes()
    status, _, complaint = in_process("run", "--out", used.parent, *FREE)
    assert (status, FLAG in complaint) == (1, True)
    live = daemon("ingest.idle_s=0.2", flags=[FLAG])
    feed(live, 0, 100)
    assert live.metric("store_failing") == 0
    live.stop()
    [aside] = live.out.glob(f"damaged-*/{FILE_NAME}")
    assert aside.read_bytes() == content
    assert f"set aside in {aside.parent}" in live.log


@pytest.mark.parametrize("flags", [[], [FLAG]])
def test_damage_that_only_a_commit_meets_costs_neither_state_nor_data(used, daemon, flags):
    spoil_table(used, "sensitivity")
    live = daemon(QUIET_WEEK, "ingest.idle_s=600", flags=flags)
    live.push(between(CHUNKS, 300, 400))
    assert_in_trouble(live, "it is damaged")
    if not flags:
        used.rename(used.with_name("by hand"))
    wait_until_well(live)
    live.stop()
    status, alerts = stored(live.out)
    assert (list(status), alerts[-1].state) == (list(range(300, 400)), "open")
    assert len(list(live.out.glob("damaged-*"))) == len(flags)


def test_a_store_that_is_locked_newer_or_another_pulsars_is_never_set_aside(used):
    def refusal(*words):
        status, _, complaint = in_process("run", "--out", used.parent, FLAG, *FREE, *words)
        assert status == 1
        assert not list(used.parent.glob("damaged-*"))
        return complaint

    with locked(used.parent):
        assert "another glitch-monitor writes there" in refusal()
    with closing(sqlite3.connect(used, isolation_level=None)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        assert "another program has locked it" in refusal()
    set_snapshot(used, "'{'")
    assert "results of Vela" in refusal("--set", "pulsar={name: J1453-6413, period: 0.1795}")
    by_hand(used, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    assert "upgrade glitch-monitor" in refusal()
