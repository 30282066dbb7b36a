"""Rulings on stored data, as readers see them."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from monitor.records.faults import Fault
from monitor.records.findings import Findings, LateVeto
from monitor.records.rotations import is_dip
from monitor.settings.schema import Settings
from monitor.store.counts import counts_by_snr_range
from monitor.store.export import COLUMNS
from monitor.store.reader import open_results
from monitor.store.schema import LIVE
from monitor.store.writer import Run, open_store
from monitor.vetoes.rules import Veto
from tests.processes import in_process
from tests.streams import findings_of, simulate

MIDDLE = Fault(1000, 1999, 57649.001, 57649.002, "set aside", Veto.WRONG_RATE, "Bad.", 57649.003)


@pytest.fixture(scope="module")
def findings():
    return findings_of(simulate([500, 1500, 2500], duration_s=270, nbin=256, lost_fraction=0))


@contextmanager
def stored(folder, *parts):
    with open_store(folder, Run("replay", "simulated", Settings(), True)) as store:
        for part in parts:
            store.add(part)
            store.commit()
    with open_results(folder) as results:
        yield results


def test_a_stretch_that_is_set_aside_counts_for_nothing(findings, tmp_path, exported):
    live = findings.verdicts["live_ns"].copy()
    live[1000:2000] = 0
    with stored(tmp_path, findings, Findings(faults=(MIDDLE,))) as results:
        by_cause = results.time_by_cause()
        assert by_cause[Veto.WRONG_RATE.reason][0] == 1000
        assert by_cause[LIVE] == ((live > 0).sum(), pytest.approx(live.sum() / 1e9))
        assert results.events()["pulse"].tolist() == [500, 2500]
        assert results.events()["live_s"] == pytest.approx(live.cumsum()[[500, 2500]] / 1e9)
        assert not any(map(MIDDLE.covers, results.dips()["pulse"]))
        bands = counts_by_snr_range(results)
        assert sum(band.live_seconds for band in bands) == pytest.approx(live.sum() / 1e9)
    pulses = exported(tmp_path, "pulses")
    assert {(row["veto"], row["live"]) for row in pulses[1000:2000]} == {
        (MIDDLE.reason.reason, "0")
    }
    assert [row["live"] for row in (pulses[999], pulses[2000])] == ["1", "1"]
    marked = [bool(toa["set_aside"]) for toa in exported(tmp_path, "toas")]
    assert marked == [
        MIDDLE.covers(toa.pulse) or MIDDLE.covers(toa.pulse - 600) for toa in findings.toas
    ]
    tim = in_process("export", tmp_path, "--table", "toas", "--format", "tim", "--site", "pks")[1]
    assert tim.count("\nC toa") == sum(marked) > 0


def test_a_ruling_that_is_undone_leaves_every_table_as_it_was(findings, tmp_path, exported):
    rulings = Findings(faults=(MIDDLE, replace(MIDDLE, state="cleared", reason=Veto.NONE)))
    with stored(tmp_path / "a", findings) as plain, stored(tmp_path / "b", findings, rulings) as it:
        assert it.time_by_cause() == plain.time_by_cause()
    for table in COLUMNS.keys() - {"faults"}:
        assert exported(tmp_path / "b", table) == exported(tmp_path / "a", table)


def test_a_stretch_within_a_later_one_is_counted_once(findings, tmp_path):
    around = replace(MIDDLE, first_pulse=0, last_pulse=2199, reason=Veto.OTHER_SOURCE)
    with stored(tmp_path, findings, Findings(faults=(MIDDLE, around))) as results:
        by_cause = results.time_by_cause()
    assert by_cause[Veto.OTHER_SOURCE.reason][0] == 2200
    assert sum(rotations for rotations, _ in by_cause.values()) == len(findings.verdicts)


def test_a_dip_that_is_vetoed_late_is_vetoed_among_the_pulses(findings, tmp_path, exported):
    dips = findings.verdicts[is_dip(findings.verdicts)]["pulse"].tolist()
    dip, other, *_ = (pulse for pulse in dips if pulse not in (500, 1500, 2500))
    late = replace(findings, late_vetoes=(LateVeto(dip, Veto.SIGNAL_LOST, dip + 30),))
    with stored(tmp_path, late):
        pulses = exported(tmp_path, "pulses")
    rows = [
        (pulses[each]["status"], pulses[each]["veto"], pulses[each]["live"])
        for each in (dip, other)
    ]
    assert rows == [("vetoed", "signal lost", "0"), ("pulse", "", "1")]
