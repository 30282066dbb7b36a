import json
from dataclasses import replace

import numpy as np
import pytest

from monitor.ingest.stage import Ingest
from monitor.records.chunks import Pulses
from monitor.settings.schema import IngestSettings, PulsarSettings

PERIOD_S = 0.1


def rows(first, count=2, offset=None, late_s=0.0, period_s=PERIOD_S):
    """Rotations whose flux is their true number."""
    flux = np.arange(first, first + count, dtype=np.float32)[:, None].repeat(64, axis=1)
    return Pulses(
        57000, first * PERIOD_S + late_s, first if offset is None else offset, period_s, flux
    )


def ingested(*chunks, ingest=None):
    """The number given to each true number, the segments, and what was dropped."""
    ingest = ingest or Ingest(PulsarSettings(), IngestSettings())
    blocks = [*(block for chunk in chunks for block in ingest.feed(chunk)), *ingest.flush()]
    pairs = [(int(row[0]), b.first_pulse + i) for b in blocks for i, row in enumerate(b.flux)]
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs), len({block.segment for block in blocks}), dict(ingest.dropped)


def same(*numbers):
    return {number: number for number in numbers}


def test_numbers_start_at_0_and_skip_a_gap():
    assert ingested(rows(50), rows(55)) == ({50: 0, 51: 1, 55: 5, 56: 6}, 1, {})


def test_repeats_and_late_messages_are_counted_and_dropped():
    result = ingested(rows(0), rows(0), rows(4), rows(2), rows(5, 3))
    assert result == (same(0, 1, 4, 5, 6, 7), 1, {"repeat": 1, "late": 1})


def test_a_long_run_of_old_messages_is_no_restart():
    old = [rows(first) for first in range(0, 40, 2)]
    assert ingested(rows(0, 2000), *old)[2] == {"repeat": 20}


@pytest.mark.parametrize(("late_s", "segments"), [(0, 1), (0.013, 2)])
def test_a_restarted_sender_is_placed_by_its_time(late_s, segments):
    result = ingested(
        rows(0, 5), rows(100, offset=0, late_s=late_s), rows(102, offset=2, late_s=late_s)
    )
    assert result == (same(0, 1, 2, 3, 4, 100, 101, 102, 103), segments, {})


@pytest.mark.parametrize("late_s", [0, 0.013])
def test_a_restarted_sender_that_goes_back_gives_nothing_twice(late_s):
    again = [rows(first, offset=first - 10, late_s=late_s) for first in range(10, 44, 2)]
    numbers, _, dropped = ingested(rows(20, 20, offset=0), *again)
    assert numbers == {number: number - 20 for number in range(20, 44)}
    assert sum(dropped.values()) == 15


def test_a_sender_that_never_counts_loses_nothing():
    assert ingested(*(rows(i, 1, offset=0) for i in range(5))) == (same(*range(5)), 1, {})


def test_jitter_in_the_time_stamps_makes_no_gap():
    assert ingested(rows(0), rows(2, late_s=0.08), rows(4, late_s=-0.07)) == (
        same(*range(6)),
        1,
        {},
    )


def test_a_clock_that_is_set_back_loses_nothing():
    assert ingested(rows(0), rows(2, late_s=-1), rows(4, late_s=-1)) == (same(*range(6)), 2, {})


@pytest.mark.parametrize(
    "wild", [rows(10**6), rows(10**9), rows(2, late_s=-4000), replace(rows(2), mjd=0)]
)
def test_one_wild_time_is_outvoted_by_the_next_message(wild):
    assert ingested(rows(0), wild, rows(2)) == (same(0, 1, 2, 3), 1, {"time_jump": 1})


def test_a_long_gap_is_believed_at_the_end_of_the_data_too():
    assert ingested(rows(0), rows(10**6))[0] == same(0, 1, 10**6, 10**6 + 1)


def test_with_no_limit_lone_chunks_that_lie_minutes_apart_are_all_taken():
    trusting = IngestSettings().model_copy(update={"max_jump_s": np.inf})
    chunks = [rows(first, 1) for first in (0, 1200, 2400, 3600)]
    found = ingested(*chunks, ingest=Ingest(PulsarSettings(), trusting))
    assert found == (same(0, 1200, 2400, 3600), 1, {})


@pytest.mark.parametrize(("messages", "taken"), [(9, 0), (10, 10)])
def test_an_earlier_observation_takes_ten_messages_to_be_believed(messages, taken):
    earlier = [replace(rows(5 + i, 1, offset=i), mjd=50000) for i in range(messages)]
    assert list(ingested(rows(0), *earlier)[0].values()) == list(range(2 + taken))


@pytest.mark.parametrize(("change", "segments"), [(1e-9, 1), (1e-6, 2)])
def test_only_a_sudden_change_of_period_starts_a_segment(change, segments):
    result = ingested(rows(0), rows(2, period_s=PERIOD_S * (1 + change)))
    assert result == (same(0, 1, 2, 3), segments, {})


def test_a_row_of_nan_is_missing():
    chunk = rows(0, 4)
    chunk.flux[[0, 2]] = np.nan
    assert ingested(chunk)[0] == same(1, 3)


def test_numbers_go_on_from_a_snapshot():
    before, after = (Ingest(PulsarSettings(), IngestSettings()) for _ in range(2))
    ingested(rows(10), ingest=before)
    after.restore(json.loads(json.dumps(before.snapshot())))
    assert ingested(rows(10), rows(20), ingest=after) == ({20: 10, 21: 11}, 1, {"repeat": 1})


@pytest.mark.parametrize(("messages", "taken"), [(1, 0), (2, 2)])
def test_two_of_the_largest_messages_are_believed_rather_than_kept_waiting(messages, taken):
    ingest, flux = Ingest(PulsarSettings(), IngestSettings()), np.zeros((2048, 8192), np.float32)
    ingested(rows(0), ingest=ingest)
    earlier = [Pulses(50000, i * 204.8, i * 2048, PERIOD_S, flux) for i in range(messages)]
    blocks = [block for chunk in earlier for block in ingest.feed(chunk)]
    assert sum(len(block.flux) for block in blocks) == 2048 * taken


def test_no_block_keeps_a_large_message_in_memory():
    ingest, large = Ingest(PulsarSettings(), IngestSettings()), rows(0, 60_000)
    large.flux[1:10] = np.nan
    blocks = [*ingest.feed(large), *ingest.feed(rows(1, 60_000))]
    assert all(block.flux.base is None and block.flux.nbytes <= 4 << 20 for block in blocks)
    assert [n for block in blocks for n in block.flux[:, 0]] == [0, *range(10, 60_001)]
