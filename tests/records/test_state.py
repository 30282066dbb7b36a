import json
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

from monitor.records.alerts import Level
from monitor.records.epoch import Epoch
from monitor.records.state import DictByNumber, Stateful


@dataclass
class Note:
    level: Level
    times: list[Epoch]


class Tally(Stateful):
    SAVED: ClassVar = {"counts": "counts"}

    def __init__(self):
        self.counts = np.zeros(2, np.int64)


class Stage(Stateful):
    SAVED: ClassVar = {
        "place": {"last": ["pulse", "snr"], "row": "row"},
        "notes": "notes",
        "span": "span",
        "**": ["tally"],
    }
    ADDED_LATER = ("span",)
    notes: DictByNumber[Note]
    span: tuple[float, float] | None = None

    def __init__(self):
        self.pulse = -1
        self.snr = 0.0
        self.row = np.zeros(1, [("mjd", "f8")])
        self.notes = {}
        self.tally = Tally()


@pytest.fixture
def stage():
    stage = Stage()
    stage.pulse = 7
    stage.snr = math.inf
    stage.row["mjd"] = 5.5
    stage.notes[3] = Note(Level.WARNING, [Epoch(1, 2.5)])
    stage.span = (1.0, math.nan)
    stage.tally.counts += 4
    return stage


def test_a_snapshot_has_the_declared_shape(stage):
    assert json.loads(json.dumps(stage.snapshot()), parse_constant=str) == {
        "place": {"last": [7, "Infinity"], "row": {"mjd": 5.5}},
        "notes": [[3, {"level": 2, "times": [{"mjd": 1, "seconds": 2.5}]}]],
        "span": [1.0, "NaN"],
        "counts": [4, 4],
    }


def test_values_come_back_from_json_with_their_types(stage):
    restored = Stage()
    restored.restore(json.loads(json.dumps(stage.snapshot())))
    assert repr((restored.notes, restored.span)) == repr((stage.notes, stage.span))
    assert json.dumps(restored.snapshot()) == json.dumps(stage.snapshot())


def test_a_snapshot_shares_nothing_with_the_stage_that_made_it_or_was_restored_from_it(stage):
    snapshot = stage.snapshot()
    text = json.dumps(snapshot)
    restored = Stage()
    restored.restore(snapshot)
    for each in (stage, restored):
        each.notes[3].times.clear()
        each.tally.counts += 1
    assert json.dumps(snapshot) == text


def test_only_a_key_that_was_added_later_may_be_missing(stage):
    snapshot = stage.snapshot()
    del snapshot["span"]
    Stage().restore(snapshot)
    del snapshot["notes"]
    with pytest.raises(KeyError):
        Stage().restore(snapshot)


def test_an_attribute_whose_type_would_be_lost_is_refused(stage):
    stage.pulse = (1, 2)
    with pytest.raises(TypeError, match=r"Stage\.pulse needs an annotation"):
        stage.snapshot()
