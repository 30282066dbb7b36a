"""The store, written directly and read as users read it."""

import math
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.findings import Event, Findings, LateVeto
from monitor.records.rotations import VERDICT, Status
from monitor.settings.schema import Settings
from monitor.store.export import columns_of, rows_of
from monitor.store.reader import LONGEST_LISTED_GAP, open_results
from monitor.store.schema import FILE_NAME, FORMAT_VERSION
from monitor.store.writer import Run, open_store
from monitor.vetoes.rules import Veto
from tests.processes import COMMAND

PERIOD_S = 0.125
RUN = Run("run", "a test", Settings())
ALERT = Alert("a", 1, Level.GLITCH, "initial", "open", 6e4, 6e4, 1e-9, "é", (3,), SpinUp(*range(5)))


def findings(pulses, nulls=(), start_mjd=6e4, **more):
    verdicts = np.zeros(len(pulses), VERDICT)
    verdicts["pulse"], verdicts["period_s"], verdicts["live_ns"] = pulses, PERIOD_S, PERIOD_S * 1e9
    verdicts["mjd"] = start_mjd + verdicts["pulse"] * PERIOD_S / 86400
    verdicts["snr"], verdicts["ln_bf"] = 25.1, np.nan
    verdicts["status"][np.isin(pulses, nulls)] = Status.FULL_NULL
    null = Event(0, 6e4, Status.FULL_NULL, Veto.NONE, 0, 25, None, 1, 1, 0, 0, np.ones((3, 8)))
    return Findings(verdicts, tuple(replace(null, pulse=pulse) for pulse in nulls), **more)


def write(folder, *parts, keep_s=None):
    with open_store(folder, RUN, resume=True) as store:
        for part in parts:
            store.add(part)
            store.commit(keep_s=keep_s)


def pages(first, stop, **more):
    return [findings(range(at, at + 16), **more) for at in range(first, stop, 16)]


def read(folder, table="pulses"):
    with open_results(folder) as results:
        return [dict(zip(columns_of(table), row, strict=True)) for row in rows_of(results, table)]


def time_by_cause(folder):
    with open_results(folder) as results:
        return results.time_by_cause()


def by_hand(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def assert_refused(folder, words):
    before = (folder / FILE_NAME).read_bytes()
    for use in (read, write):
        with pytest.raises(InputError, match=words):
            use(folder)
    assert (folder / FILE_NAME).read_bytes() == before


def test_alerts_and_the_snapshot_come_back_as_they_went_in(tmp_path):
    with open_store(tmp_path, RUN) as store:
        store.add(findings([0], alerts=(ALERT,)))
        store.commit({"same": [1], "changed": [1]})
        store.snapshot["changed"].append(2)  # As a stage may do to what it was restored from.
        store.add(findings([1]))
        store.commit({"same": [1], "changed": [1, 2]})
    with open_store(tmp_path, RUN, resume=True) as store, open_results(tmp_path) as results:
        assert (store.snapshot, store.next_pulse) == ({"same": [1], "changed": [1, 2]}, 2)
        assert results.alerts() == [ALERT]


def test_an_event_in_data_that_is_not_a_number_can_be_stored(tmp_path):
    part = findings([0], [0])
    event = replace(part.events[0], snr=math.nan, usual_snr=math.nan, excess_variance=math.nan)
    write(tmp_path, replace(part, events=(event,)))
    assert read(tmp_path, "events")[0]["snr"] is None


def test_export_lists_a_gap_by_rotation_and_a_long_gap_as_one_row(tmp_path, exported):
    far = 9 + LONGEST_LISTED_GAP + 1
    write(tmp_path, findings([1, 2, 5]), findings([8]), findings([far]))
    rows = exported(tmp_path, "pulses")
    assert [int(row["pulse"]) for row in rows] == [*range(10), far]
    assert "".join(row["status"][0] for row in rows) == "mppmmpmmpmp"
    assert [int(row["rotations"]) for row in rows] == [1] * 9 + [far - 9, 1]
    assert [(float(row["mjd"]) - 6e4) * 86400 for row in rows] == pytest.approx(
        [int(row["pulse"]) * PERIOD_S for row in rows], abs=1e-5
    )
    assert [(row["snr"], row["live"]) for row in rows[:2]] == [("", "0"), ("25.1", "1")]
    assert time_by_cause(tmp_path) == {
        "between observations": (far - 9, (far - 9) * PERIOD_S),
        "missing": (5, 5 * PERIOD_S),
        "live": (5, 5 * PERIOD_S),
    }


def test_gaps_are_found_between_the_batches_of_a_long_table(tmp_path):
    write(tmp_path, findings(range(40_000)), findings(range(40_003, 40_005)))
    with open_results(tmp_path) as results:
        table = np.concatenate(list(results.pulses()))
    assert table["pulse"].tolist() == list(range(40_005))
    assert np.flatnonzero(table["status"]).tolist() == [40_000, 40_001, 40_002]


def test_a_late_veto_shows_in_both_tables_even_after_a_restart(tmp_path):
    write(tmp_path, findings(range(5), nulls=[1, 3]))
    write(tmp_path, findings([5], late_vetoes=(LateVeto(3, Veto.SIGNAL_LOST, 5),)))
    assert [(e["veto"], e["live_s"]) for e in read(tmp_path, "events")] == [
        ("", 2 * PERIOD_S),
        ("signal lost", 4 * PERIOD_S),
    ]
    assert [(row["status"], row["veto"]) for row in read(tmp_path)[1:4:2]] == [
        ("full_null", ""),
        ("vetoed", "signal lost"),
    ]


def test_a_reader_sees_one_moment_and_does_not_hold_up_the_writer(tmp_path):
    with open_store(tmp_path, RUN) as store:
        store.add(findings([0]))
        store.commit()
        with open_results(tmp_path) as results:
            assert results.alerts() == []
            store.add(findings([1], alerts=(ALERT,)))
            store.commit()
            assert len(list(rows_of(results, "pulses"))) == 1
        assert len(read(tmp_path)) == 2


def test_a_commit_that_fails_stores_nothing_and_the_next_stores_it_all(tmp_path):
    with open_store(tmp_path, RUN) as store:
        store.add(findings(range(10), nulls=[1], alerts=(ALERT,)))
        by_hand(tmp_path, "ALTER TABLE alerts RENAME TO away")
        with pytest.raises(sqlite3.Error):
            store.commit({"part": 1})
        assert (read(tmp_path), read(tmp_path, "events"), store.snapshot) == ([], [], {})
        by_hand(tmp_path, "ALTER TABLE away RENAME TO alerts")
        assert store.shed(6) == 4
        store.commit()
    assert [row["status"] for row in read(tmp_path)] == ["missing"] * 4 + ["pulse"] * 6
    assert [len(read(tmp_path, table)) for table in ("events", "alerts")] == [1, 1]


def test_retention_keeps_the_newest_rotations_and_every_event_alert_and_second(tmp_path):
    alert = replace(ALERT, trigger_mjd=6e4 - 1)
    write(tmp_path, findings(range(16), nulls=[3], alerts=(alert,)), *pages(16, 800), keep_s=10)
    assert [row["pulse"] for row in read(tmp_path)] == list(range(720, 800))
    assert [len(read(tmp_path, table)) for table in ("events", "alerts")] == [1, 1]
    assert time_by_cause(tmp_path) == {"live": (800, 100)}
    write(tmp_path, findings([800]), keep_s=1e-300)
    with open_store(tmp_path, RUN, resume=True) as store:
        assert store.next_pulse == 801


def test_a_wild_time_or_a_long_gap_removes_nothing(tmp_path):
    wild = findings(range(10**10, 10**10 + 16), start_mjd=8e4)
    write(tmp_path, *pages(0, 160), wild, keep_s=60)
    assert sum(row["status"] == "pulse" for row in read(tmp_path)) == 176


def test_with_retention_the_file_stops_growing_and_shrinks_when_it_is_lowered(tmp_path):
    def size_after(first, stop, keep_s):
        parts = [findings(range(at, at + 200)) for at in range(first, stop, 200)]
        write(tmp_path, *parts, keep_s=keep_s)
        return (tmp_path / FILE_NAME).stat().st_size

    full = size_after(0, 100_000, keep_s=10_000)
    assert size_after(100_000, 200_000, keep_s=10_000) < 1.01 * full
    assert size_after(200_000, 205_000, keep_s=100) < 0.4 * full
    assert by_hand(tmp_path, "PRAGMA integrity_check") == [("ok",)]


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    write(tmp_path, findings([0]))
    assert by_hand(tmp_path, "PRAGMA user_version") == [(FORMAT_VERSION,)]
    by_hand(tmp_path, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    assert_refused(tmp_path, "upgrade glitch-monitor")


def test_the_database_of_another_program_is_left_alone(tmp_path):
    by_hand(tmp_path, "CREATE TABLE theirs (x)")
    assert_refused(tmp_path, "did not write it")


@pytest.mark.parametrize("damage", [lambda data: data[:9000], lambda data: b"?" * 99 + data[99:]])
def test_a_damaged_file_is_named_and_left_alone(tmp_path, damage):
    write(tmp_path, *pages(0, 800))
    (tmp_path / FILE_NAME).write_bytes(damage((tmp_path / FILE_NAME).read_bytes()))
    assert_refused(tmp_path, f"{FILE_NAME}: .*(malformed|not a database)")


@pytest.mark.parametrize("records", ["x'00'", "zeroblob(43)", f"x'{'7f' * 43}'"])
def test_a_damaged_page_is_named(tmp_path, records):
    write(tmp_path, *pages(0, 48))
    by_hand(tmp_path, f"UPDATE pages SET records = {records} WHERE first_pulse = 16")
    with pytest.raises(InputError, match="rotation 16 is damaged"):
        read(tmp_path)


def test_a_replay_never_joins_or_replaces_earlier_results(tmp_path):
    write(tmp_path, findings([0]))
    with pytest.raises(InputError, match="holds the results of a run"):
        open_store(tmp_path, replace(RUN, command="replay")).__enter__()


@pytest.mark.parametrize("crashed", [False, True])
def test_a_read_only_folder_can_be_exported_and_not_run_in(tmp_path, crashed):
    # Root may write anywhere, unless it gives that right up.
    humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if humble and (not shutil.which("setpriv") or subprocess.run([*humble, "true"]).returncode):
        pytest.skip("root cannot be kept from writing here")
    live, folder = tmp_path / "live", tmp_path / "copy"
    with open_store(live, RUN) as store:
        store.add(findings(range(3)))
        store.commit()
        shutil.copytree(live, folder)
    folder = folder if crashed else live
    for path in (*folder.iterdir(), folder):
        path.chmod(0o555)

    def command(*words):
        return subprocess.run([*humble, *COMMAND, *words], capture_output=True, text=True)

    done = command("export", folder, "--table", "pulses")
    assert (done.stderr, len(done.stdout.splitlines())) == ("", 4)
    if not crashed:
        [line] = command("run", "--out", folder).stderr.splitlines()
        assert "cannot keep results there: Permission denied" in line
    folder.chmod(0o755)
