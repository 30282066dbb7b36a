import json
import statistics
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import get_args

import pytest

from monitor.errors import InputError
from monitor.settings.load import keys_of, load
from monitor.simulator.faults import FaultKind
from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of

SHIPPED = Path(__file__).parents[2] / "replay_data"


def shipped_truth(name, *overrides):
    return truth_of(load(Scenario, SHIPPED / f"{name}.yaml", overrides))


def test_the_2016_events_come_at_the_published_times():
    truth = shipped_truth("vela-2016")
    seven = [event for event in truth["events"] if event["kind"] != "faint"]
    seconds = [(event["mjd"] - 57734.4849521) * 86400 for event in seven]
    published = [-1388.13, -111.378, -6.078, -0.089, 0, 405.74, 845.804]
    assert seconds == pytest.approx(published, abs=0.005)
    # Each has the amplitude that gives its ln B in its own noise, so their S/N scatters.
    assert statistics.median(e["snr"] for e in seven if e["kind"] == "quasi_null") == pytest.approx(
        5.5, abs=1.5
    )
    assert [seven[3]["snr"], seven[4]["snr"]] == pytest.approx([30, 0], rel=0.15)
    assert truth["glitch"]["mjd"] == pytest.approx(57734.4849906, abs=1e-8)
    assert json.loads(json.dumps(truth)) == truth


@pytest.mark.parametrize("name", ["vela-2016.yaml", "strong-flicker.yaml"])
def test_the_scenarios_of_the_demo_are_inside_the_package(name):
    packaged = resources.files("monitor.simulator") / name
    assert packaged.read_bytes() == (SHIPPED / name).read_bytes()


def test_a_shortened_scenario_leaves_out_what_comes_later():
    truth = shipped_truth("vela-2016", "duration_s=150")
    assert ([event["pulse"] for event in truth["events"]], truth["glitch"]) == ([1251], None)


def test_nothing_happens_in_the_quiet_scenario():
    truth = shipped_truth("vela-quiet")
    kinds = {event["kind"] for event in truth["events"]}
    assert (kinds, truth["faults"], truth["glitch"]) == ({"faint"}, [], None)


def test_the_faulty_day_has_every_fault_many_times_and_is_mostly_clean():
    truth = shipped_truth("faulty-day")
    assert (truth["rotations"], truth["events"], truth["glitch"]) == (1_000_000, [], None)
    counts = Counter(fault["kind"] for fault in truth["faults"])
    assert all(counts[kind] >= 40 for kind in get_args(FaultKind))
    assert sum(f["last_pulse"] - f["first_pulse"] + 1 for f in truth["faults"]) < 150_000


def test_the_page_on_scenarios_names_every_key_and_fault():
    page = (SHIPPED / "README.md").read_text()
    names = {key.rpartition(".")[2] for key in keys_of(Scenario)} | set(get_args(FaultKind))
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("glitch.epoch=3", "did you mean glitch.epoch_s"),
        ("faults=[{kind: humm, start_s: 1}]", "did you mean hum"),
        ("faults=[{kind: fade, start_s: 1, phases: [0, 0.5]}]", "whole rotations"),
        ("faults=[{kind: fade, start_s: 1, strength: 2}]", "0 to 1"),
        ("faults=[{kind: gain, start_s: 1, every_s: 2}]", "at least the fault's duration"),
        ("faults=[{kind: phase_jump, start_s: 1, every_s: 1e-9}]", "raise every_s"),
        ("events=[{rotation: 1, kind: full_null, snr: 3}]", "use kind quasi_null"),
        ("events=[{rotation: 1, kind: broad, beta_s: 5.2}]", "in seconds"),
        ("events=[{rotation: 1, kind: broad}, {rotation: 1, kind: full_null}]", "keep one"),
        ("events=[{rotation: 1, kind: faint}]", "give one of snr, flux_ratio and ln_bf"),
        ("events=[{rotation: 1, kind: faint, snr: 5, ln_bf: 2}]", "give one of"),
        ("tail=heavvy", "did you mean heavy"),
        ("jitter_s=0.253", "under a tenth of period_s"),
        ("duration_s=1e12", "lower duration_s"),
    ],
)
def test_a_senseless_scenario_is_refused_with_a_reason(override, message):
    with pytest.raises(InputError, match=message):
        truth_of(load(Scenario, None, [override]))
