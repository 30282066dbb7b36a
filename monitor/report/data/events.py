"""A store's events, broad pulses and vetoed candidates, and which are listed and drawn."""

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
    "SELECT pulse, mjd, kind, veto, snr, usual_snr, e.ln_bf, e.beta_s, sampler, outcome, note,"
    " flux_ratio, rarity, file, file_pulse, f.ln_bf AS sampled_ln_bf, ln_bf_error, e.beta_error_s,"
    " linear_fractions, usual_linear_fraction, seen_by, contradicted_by"
    " FROM events e LEFT JOIN follow_ups f USING (pulse) WHERE pulse = ?"
)

T = TypeVar("T")
STACK_HEIGHT = 200
"""Of the drawing, in whose units a column is 1 wide."""
_LEAST_APART_SIGMA = 8.0


@dataclass(frozen=True)
class Stack:
    paths: list[str]
    """The earliest first, and so the lowest; empty where a rotation is missing."""
    baselines: list[int]
    """From the top."""
    columns: int
    half_window_ms: float


@dataclass(frozen=True)
class Events:
    standing: Table
    """The events: each null or quasi-null that has no veto."""
    runs: Table
    """The first of each run of adjacent events: what the rates count."""
    broad: Table
    """The broad pulses that have no veto. They are not events."""
    vetoed: int
    """The candidates that were vetoed. Nor are they."""
    disputed: int
    """Events on which a sampler disagrees."""
    listed: list[Row]
    listed_broad: list[Row]
    listed_vetoed: list[Row]
    drawn: list[tuple[Row, Curves]]
    stacks: list[tuple[Row, Stack]]
    """Of each that is listed or drawn."""

    @property
    def merged(self) -> bool:
        """Whether the rates count fewer than there are."""
        return len(self.runs) < len(self.standing)

    @property
    def waits_s(self) -> Floats:
        """The live time between runs in which another could have begun."""
        # An event in the very next rotation would have joined the run. Counting the rest from the
        # middle of a rotation makes whole numbers of them very nearly exponential.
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
        whole = event_curves(
            next(results.rows("SELECT * FROM events WHERE pulse = ?", row["pulse"]))
        )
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
    listed_broad, listed_vetoed = (listing(spread(each, _MOST_OTHERS)) for each in (broads, vetoed))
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
    """Without the width of a fit to noise, or a depth that a fault or a broad pulse has spoilt."""
    if not is_detection(row["ln_bf"]):
        row["beta_s"] = None
    if row["kind"] == "broad" or row["veto"] not in ("", Veto.WEAK_PULSE.reason):
        row["flux_ratio"] = row["rarity"] = None
    return row | {"linear_labels": linear_labels(row), "linear_words": linear_words(row)}


def spread(items: Sequence[T], most: int) -> list[T]:
    """All the items, or so many of them evenly from the first to the last."""
    count = min(most, len(items))
    return [items[i] for i in np.linspace(0, len(items) - 1, count).round().astype(int)]


def _choose(by_interest: list[list[int]], most: int) -> list[int]:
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
