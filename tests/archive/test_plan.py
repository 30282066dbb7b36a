"""The order in which observations are judged, and the writer's turns beside the workers."""

import heapq
import random
from collections import deque
from pathlib import Path

import pytest

from monitor.archive.grouping import Observation
from monitor.archive.survey.plan import in_working_order
from monitor.archive.survey.workers import open_workers
from tests.processes import wait_for


def nights(lengths_s):
    return [Observation((Path(str(i)),), None, length_s) for i, length_s in enumerate(lengths_s)]


def end_s(observations, workers):
    free_s = [0.0] * workers
    for each in observations:
        heapq.heapreplace(free_s, free_s[0] + each.duration_s)
    return max(free_s)


def test_like_nights_go_in_time_order():
    assert in_working_order(nights([3600] * 20), 4) == nights([3600] * 20)


def test_a_long_night_goes_forward_only_as_far_as_it_must():
    order = in_working_order(nights([1] * 100 + [10]), 2)
    assert [each.duration_s for each in order].index(10) == 91


@pytest.mark.parametrize("workers", [2, 4, 16])
def test_the_workers_end_nearly_as_soon_as_with_the_longest_first(workers):
    for chance in map(random.Random, range(50)):
        some = nights([chance.lognormvariate(0, 1) for _ in range(100)])
        longest_first = sorted(some, key=lambda each: -each.duration_s)
        assert end_s(in_working_order(some, workers), workers) < 1.2 * end_s(longest_first, workers)


def test_the_writer_has_turns_while_a_worker_is_busy_and_may_add_tasks(tmp_path):
    tasks, done = deque([(tmp_path / "a").exists]), []
    awaited = [tmp_path / "a"]
    with open_workers(1, None) as workers:
        for _, result in workers.run(wait_for, tasks, lambda: awaited[-1].touch()):
            done.append(result)
            if len(done) == 1:
                awaited.append(tmp_path / "b")
                tasks.append(awaited[-1].exists)
    assert done == [True, True]
