"""The events of a store, and which of them are listed and drawn when there are too many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from monitor.records.arrays import Floats, Table
from monitor.report.curves import Curves, event_curves
from monitor.store.reader import Results
from monitor.store.rows import Row

_MOST_LISTED, _MOST_VETOED, _MOST_DRAWN = 200, 50, 24
_EVENT = np.dtype(
    [
        ("pulse", "i8"),
        *((name, "f8") for name in ("mjd", "live_s", "period_s", "snr", "ln_bf")),
        ("kind", "U10"),
    ]
)
_LISTED = (
    "SELECT pulse, mjd, kind, veto, snr, usual_snr, e.ln_bf, e.beta_s, sampler, outcome, note,"
    " f.ln_bf AS sampled_ln_bf, ln_bf_error FROM events e LEFT JOIN follow_ups f USING (pulse)"
    " WHERE pulse = ?"
)

T = TypeVar("T")


@dataclass(frozen=True)
class Events:
    standing: Table
    """Each rotation that is an event and has no veto."""
    runs: Table
    """The first of each run of nulls and quasi-nulls: what the statistics count."""
    waits_s: Floats
    """The live time between runs in which another could have begun."""
    vetoed: int
    disputed: int
    """Standing events on which a sampler disagrees."""
    listed: list[Row]
    listed_vetoed: list[Row]
    drawn: list[tuple[Row, Curves]]


def events_of(results: Results) -> Events:
    def pulses(query: str) -> list[int]:
        return [row["pulse"] for row in results.rows(f"SELECT pulse FROM {query} ORDER BY 1")]

    def listing(chosen: list[int]) -> list[Row]:
        return [next(results.rows(_LISTED, pulse)) for pulse in chosen]

    query = f"SELECT {', '.join(_EVENT.names or ())} FROM events WHERE veto = '' ORDER BY pulse"
    standing = np.fromiter((tuple(row.values()) for row in results.rows(query)), _EVENT)
    runs = results.event_runs()
    firsts = [run["pulse"] for run in runs]
    disputed = pulses(
        "events JOIN follow_ups USING (pulse) WHERE veto = '' AND outcome = 'disagreed'"
    )
    vetoed = pulses("events WHERE veto != ''")
    broad = standing["pulse"][standing["kind"] == "broad"].tolist()
    by_interest = [disputed, firsts + broad, standing["pulse"].tolist()]
    query = "SELECT * FROM events WHERE pulse = ?"
    return Events(
        standing,
        standing[np.isin(standing["pulse"], firsts)],
        # An event in the very next rotation would have joined the run. Counting the rest from the
        # middle of a rotation makes whole numbers of them very nearly exponential.
        np.array([max(r["waited_s"] - 1.5 * r["period_s"], r["period_s"] / 2) for r in runs[1:]]),
        len(vetoed),
        len(disputed),
        listing(_choose(by_interest, _MOST_LISTED)),
        listing(spread(vetoed, _MOST_VETOED)),
        [
            (row, event_curves(next(results.rows(query, row["pulse"]))))
            for row in listing(_choose(by_interest, _MOST_DRAWN))
        ],
    )


def spread(items: Sequence[T], most: int) -> list[T]:
    """All the items, or so many of them evenly from the first to the last."""
    count = min(most, len(items))
    return [items[i] for i in np.linspace(0, len(items) - 1, count).round().astype(int)]


def _choose(by_interest: list[list[int]], most: int) -> list[int]:
    chosen: set[int] = set()
    for pulses in by_interest:
        chosen |= set(spread(sorted(set(pulses) - chosen), most - len(chosen)))
    return sorted(chosen)
