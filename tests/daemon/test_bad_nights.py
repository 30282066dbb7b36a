"""A simulated week with bad nights in it, through the real daemon."""

import json
import tarfile
from pathlib import Path

import pytest

from monitor.store.export import COLUMNS
from tests.notify.receivers import channel
from tests.processes import in_process, wait_for
from tests.store.test_released import assert_begins_with
from tests.timing.nights import F0_HZ, SITE
from tests.timing.week import CLOCKS, FAULTS, SIZE, Week, night_of

SETTINGS = SITE, "pulsar.name=Vela", "ingest.idle_s=600"
SPOILED = Path(__file__).with_name("spoiled-format-5.tar.xz")


def lasts_of(records):
    return [*{record["id"]: record for record in records}.values()]


def assert_one_true_glitch(records):
    [alert] = [each for each in lasts_of(records) if each["state"] != "retracted"]
    assert float(alert["delta_nu_over_nu"]) == pytest.approx(SIZE, rel=0.1)


def test_an_ordinary_week_ends_with_the_true_glitch_alone(daemon, exported, hook):
    week = Week(labelled=True, glitch_gap=2, nights=4, night_s=480)
    names = "diode", "pulsar in the gap", "1 ppm slow", "1970"
    chunks = [*week.chunks({night: FAULTS[name] for night, name in enumerate(names)})]
    settings = *SETTINGS, channel("hook", kind="webhook", url_env="HOOK")
    live = daemon(*settings)
    live.push(chunks)
    wait_for(lambda: [notice["alert_type"] for notice in hook.taken].count("initial") == 2)
    assert live.metric("timing_faults_total") == 1
    assert live.metric("vetoed_rotations_total", reason="diode") == 667
    page = json.loads(live.get("/page/history.json")[1])
    live.stop()

    assert_one_true_glitch(exported(live.out, "alerts"))
    [retraction] = [notice for notice in hook.taken if notice["alert_type"] == "retraction"]
    assert "its spin frequency disagrees" in retraction["additional_info"]
    times = (
        "10 minutes (another source)",
        "8 minutes (wrong clock rate)",
        "60 s (calibration diode)",
    )
    in_process("report", live.out)
    report = (live.out / "report.html").read_text()
    for words in times:
        assert words in page["set_aside"]
        assert words in report
    assert "1970-" not in report.partition('id="live"')[0]
    assert "is set aside, as its date disagrees" in live.log
    assert "Timing fault at 1970-01-04" in live.log


@pytest.mark.slow
def test_a_store_that_format_5_spoiled_recovers_with_nothing_deleted(daemon, exported, tmp_path):
    """Release 2317798 wrote it from `spoiling_week`, and ended with its model far from Vela's."""
    with tarfile.open(SPOILED) as archive:
        archive.extractall(tmp_path, filter="data")
    before = {table: exported(tmp_path / "run", table) for table in COLUMNS}
    assert abs(float(before["toas"][-1]["frequency_hz"]) / F0_HZ - 1) > 1e-3
    assert {"watch", "glitch"} <= {record["level"] for record in before["alerts"]}

    live = daemon(*SETTINGS, out=tmp_path / "run")
    week = Week(glitch_gap=1)
    live.push(week.vela(week.dusk_s(3), 480))
    assert live.metric("background_events") == 0
    live.stop()
    after = {table: exported(live.out, table) for table in COLUMNS}
    assert_one_true_glitch(after["alerts"])
    assert float(after["toas"][-1]["frequency_hz"]) == pytest.approx(F0_HZ, rel=2e-6)
    assert_begins_with(after["alerts"], before["alerts"])
    for table in ("toas", "events", "pulses"):
        assert_begins_with(after[table], [{"mjd": row["mjd"]} for row in before[table]])
    reasons = {"", "set aside: another source", "set aside: wrong date"}
    assert {toa["set_aside"] for toa in after["toas"]} == reasons

    again = daemon(*SETTINGS, out=live.out)
    again.stop()
    assert exported(live.out, "faults") == after["faults"]


def spoiling_week():
    week = Week(glitch_gap=1, night_s=300)
    yield from week.pulsar(week.dusk_s(0) - 2000, 300)
    yield from FAULTS["1970"](week, week.dusk_s(0))
    yield from week.vela(week.dusk_s(1))
    yield from week.vela(week.dusk_s(2))


@pytest.mark.long
@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(("night", "gap"), [(0, 1), (0, 4), (3, 3), (3, 5)])
@pytest.mark.parametrize("kind", ["pulses", "samples"])
def test_each_fault_on_any_night(daemon, exported, tmp_path, kind, night, gap, name):
    for labelled in (False, True)[: 1 + ("diode" in name or "pulsar" in name)]:
        live = daemon(*SETTINGS, out=tmp_path / f"labelled-{labelled}")
        week = Week(kind, labelled, gap, night_s=600, seed=night + gap)
        live.push(week.chunks({night: FAULTS[name]}))
        live.stop()
        records = exported(live.out, "alerts")
        assert {record["level"] for record in records} == {"glitch"}
        assert_one_true_glitch(records)
        for false in lasts_of(records)[:-1]:
            print(f"\n{name}: retracted on night {night_of(float(false['mjd']))}")
            assert name in CLOCKS
            assert night_of(float(false["mjd"]))[1] < 600
            if night:
                assert night_of(float(false["mjd"]))[0] == night + 1
            else:  # No data could decide until the true glitch came.
                assert "rests on one visit" in records[0]["summary"]
