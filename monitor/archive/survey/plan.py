"""Decide which observations a survey's files make, and the order in which to analyse them."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path

from monitor.archive.grouping import Observation, Span, group
from monitor.archive.survey.catalogue import File
from monitor.formats import ReadOptions
from monitor.formats.listing import in_natural_order


@dataclass(frozen=True)
class Planned:
    """This is one observation in a survey's plan."""

    key: str
    """The catalogue keeps the findings under this key. It changes if a file changes, but not if one
    moves."""
    names: list[str]
    """These are the names of the observation's files, in time order."""
    options: ReadOptions
    duration_s: float

    def observation(self) -> Observation:
        return Observation(tuple(map(Path, self.names)), self.options, self.duration_s)


def plan_of(
    files: Mapping[str, File], sealed: Mapping[str, str], options: ReadOptions
) -> list[Planned]:
    """Return the observations that the files make, in time order.

    `sealed` maps the files that must stay in their present observations to the keys of those.
    """
    ordered = _in_time_order(files)
    plan: dict[str, Planned] = {}
    for name in filter(sealed.__contains__, ordered):
        plan.setdefault(sealed[name], Planned(sealed[name], [], options, 0.0)).names.append(name)
    free = [name for name in ordered if name not in sealed]
    # Only the size of each group is needed, and a Path for each file would cost more than the rest.
    nameless = Path()
    spans = [
        Span(nameless, file.start_mjd, file.duration_s, file.source)
        for file in map(files.__getitem__, free)
    ]
    origin_mjd = (files[ordered[0]].start_mjd or 0.0) if files else 0.0
    remaining = iter(free)
    for each in group(spans, options, origin_mjd):
        names = list(islice(remaining, len(each.paths)))
        stamped = [(files[name].start_mjd, files[name].stamp) for name in names]
        key = hashlib.sha256(json.dumps([stamped, each.options.start_mjd]).encode()).hexdigest()
        plan.setdefault(key, Planned(key, names, each.options, each.duration_s))
    by_first_file = {each.names[0]: each for each in plan.values()}
    return [by_first_file[name] for name in ordered if name in by_first_file]


def _in_time_order(files: Mapping[str, File]) -> list[str]:
    """Sort the files by their start. Those with the same start, or none, are sorted by name."""
    starts_mjd = {name: file.start_mjd or 0.0 for name, file in files.items()}
    counts = Counter(starts_mjd.values())
    tied = in_natural_order(Path(name) for name, mjd in starts_mjd.items() if counts[mjd] > 1)
    return sorted(dict.fromkeys([*map(str, tied), *starts_mjd]), key=starts_mjd.__getitem__)


def in_working_order(observations: Sequence[Observation], workers: int) -> list[Observation]:
    """Return the observations in time order, but with any long one early enough not to end alone.

    An observation of length d must begin while the workers still have `workers` * d to do in all.
    """
    *begins_s, total_s = accumulate((each.duration_s for each in observations), initial=0.0)
    due_s = [
        min(begin_s, total_s - workers * each.duration_s)
        for begin_s, each in zip(begins_s, observations, strict=True)
    ]
    return [observations[i] for i in sorted(range(len(due_s)), key=due_s.__getitem__)]
