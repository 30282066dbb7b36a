"""Read a store's events, broad pulses and vetoed candidates, and choose which to list and draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from monitor.records.arrays import Floats, Table
from monitor.records.dips import first_of_each_run
from monitor.records.shapelet import is_detection
from monitor.report.data.profiles import (
    Curves,
    baselines_of,
    event_curves,
    linear_labels,
    linear_words,
)
from monitor.store.reader import Results
from monitor.store.rows import Row
from monitor.vetoes.rules import Veto

_MOST_LISTED = 200
_MOST_OTHERS = 50
_MOST_DRAWN = 24
_LISTED = (
    "SELECT e.*, sampler, outcome, note, f.ln_bf AS sampled_ln_bf, ln_bf_error"
    " FROM events e LEFT JOIN follow_ups f USING (pulse) WHERE pulse = ?"
)

T = TypeVar("T")
STACK_HEIGHT = 200
"""A stack's drawing is this high, in units of the width of one column."""
_LEAST_APART_SIGMA = 8.0


@dataclass(frozen=True)
class Stack:
    """A stack shows an event among its neighbours.

    It is bare SVG, as a report may have hundreds.
    """

    paths: list[str]
    """The earliest rotation's path comes first and is drawn lowest. A missing one's is empty."""
    baselines: list[int]
    """Each rotation's baseline lies this far below the top."""
    columns: int
    half_window_ms: float


@dataclass(frozen=True)
class Events:
    standing: Table
    """These are the events, which are the nulls and quasi-nulls that have no veto."""
    runs: Table
    """These are the first events of each run of adjacent ones, which is what the rates count."""
    broad: Table
    """These broad pulses have no veto. They do not count as events."""
    vetoed: int
    """This many candidates were vetoed, and so do not count as events."""
    disputed: int
    """A sampler disagrees with the Bayes factor of this many events."""
    listed: list[Row]
    listed_broad: list[Row]
    listed_vetoed: list[Row]
    drawn: list[tuple[Row, Curves]]
    stacks: list[tuple[Row, Stack]]
    """There is a stack for each pulse that is listed or drawn."""

    @property
    def merged(self) -> bool:
        """Return whether some events are adjacent, so that the rates count fewer than there are."""
        return len(self.runs) < len(self.standing)

    @property
    def waits_s(self) -> Floats:
        """Return the live time between runs of events in which another run could have begun."""
        # An event in the very next rotation would have joined the run. The waits are whole numbers
        # of rotations, and counting from the middle of one makes them very nearly exponential.
        lasts = self.standing[self.standing["pulse"].searchsorted(self.runs["pulse"][1:]) - 1]
        waited_s = self.runs["live_s"][1:] - lasts["live_s"]
        period_s = self.runs["period_s"][1:]
        return np.asarray(np.maximum(waited_s - 1.5 * period_s, period_s / 2))


def events_of(results: Results) -> Events:
    def pulses(query: str) -> list[int]:
        return [row["pulse"] for row in results.rows(f"SELECT pulse FROM {query} ORDER BY 1")]

    def listing(chosen: list[int]) -> list[Row]:
        return [_as_quoted(next(results.rows(_LISTED, pulse))) for pulse in chosen]

    def curves(row: Row) -> Curves:
        whole = event_curves(row)
        return whole if is_detection(row["ln_bf"]) else replace(whole, fit=None)

    standing = results.events()
    broad = results.events(broad=True)
    runs = first_of_each_run(standing)
    vetoed = pulses("events WHERE veto != ''")
    disputed = pulses(
        "events JOIN follow_ups USING (pulse)"
        " WHERE veto = '' AND kind != 'broad' AND outcome = 'disagreed'"
    )
    firsts, every, broads = (each["pulse"].tolist() for each in (runs, standing, broad))
    drawn = listing(_choose([disputed, firsts + broads, every], _MOST_DRAWN))
    listed = listing(_choose([disputed, firsts, every], _MOST_LISTED))
    listed_broad = listing(spread(broads, _MOST_OTHERS))
    listed_vetoed = listing(spread(vetoed, _MOST_OTHERS))
    shown = {row["pulse"]: row for row in (*listed, *listed_broad, *listed_vetoed, *drawn)}
    drawings = {pulse: curves(row) for pulse, row in shown.items()}
    return Events(
        standing=standing,
        runs=runs,
        broad=broad,
        vetoed=len(vetoed),
        disputed=len(disputed),
        listed=listed,
        listed_broad=listed_broad,
        listed_vetoed=listed_vetoed,
        drawn=[(row, drawings[row["pulse"]]) for row in drawn],
        stacks=[(row, _stack_of(drawings[pulse])) for pulse, row in shown.items()],
    )


def _as_quoted(row: Row) -> Row:
    """Return an event's row for the page, without the values that would mislead.

    Those are the width of a fit to noise, and the depth of a broad pulse or of one with a fault.
    """
    if not is_detection(row["ln_bf"]):
        row["beta_s"] = None
    if row["kind"] == "broad" or row["veto"] not in ("", Veto.WEAK_PULSE.reason):
        row["flux_ratio"] = row["rarity"] = None
    return row | {"linear_labels": linear_labels(row), "linear_words": linear_words(row)}


def spread(items: Sequence[T], most: int) -> list[T]:
    """Return all the items, or `most` of them spread evenly from the first to the last."""
    count = min(most, len(items))
    return [items[i] for i in np.linspace(0, len(items) - 1, count).round().astype(int)]


def _choose(by_interest: list[list[int]], most: int) -> list[int]:
    """Choose up to `most` pulses, taking from each list only when those before it are used up."""
    chosen: set[int] = set()
    for pulses in by_interest:
        chosen |= set(spread(sorted(set(pulses) - chosen), most - len(chosen)))
    return sorted(chosen)


def _stack_of(curves: Curves) -> Stack:
    """Draw all the rows on one scale, far enough apart for a usual pulse and any baseline jump."""
    known = np.isfinite(curves.stack.sum(axis=1))
    flux = np.where(known[:, None], curves.stack, 0.0)
    apart = max(1.1 * float(np.median(flux.max(axis=1))), _LEAST_APART_SIGMA)
    apart += float(np.abs(baselines_of(flux)).max())
    levels = apart * np.arange(len(flux), dtype=np.float64)
    raised = flux + levels[:, None]
    low, high = min(raised.min(), -apart / 4), max(raised.max(), levels[-1] + apart / 2)

    def down(values: Floats) -> list[int]:
        return [round(STACK_HEIGHT * (high - value) / (high - low)) for value in values]

    paths = [_path(down(row)) if whole else "" for row, whole in zip(raised, known, strict=True)]
    return Stack(paths, down(levels), flux.shape[1], float(curves.time_ms[-1]))


def _path(heights: list[int]) -> str:
    return f"M0 {heights[0]}l" + " ".join(f"1{step:+}" for step in np.diff(heights))
