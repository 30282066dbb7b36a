"""Keep a daemon's spin model and alerter every few hours, so that they can be rerun from there.

After a rerun, `timing_changes` replaces what the old spin model left in the store. A TOA's time and
error are measurements, and stay. The frequency beside it, the phase steps and the kept states were
all worked out from the TOAs, so they are replaced.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from monitor.records.faults import Fault
from monitor.records.timing import PhaseStep, Toa
from monitor.store.append import Extent
from monitor.store.rows import Statement
from monitor.store.set_aside import STRETCHES_SET_ASIDE
from monitor.vetoes.rules import Veto

INTERVAL_S = 6 * 3600.0
"""A state is kept after each such length of data, which takes under a second to rerun."""
STAGES = ("timing.", "alert.")
"""These prefixes mark the parts of a snapshot that can be worked out again from stored rotations.
"""
# A step in phase is logged within this many TOAs, so no later step can rest on a changed stretch.
_STEP_TOAS = 10
_MODEL = ("frequency_hz", "frequency_error_hz", "frequency_derivative_hz_s", "glitch_limit")


class State(NamedTuple):
    """A state holds the stages just before one rotation, and how far the store had come by then."""

    pulse: int
    live_ns: int
    last_fault: int
    """This is the `number` of the last row that `faults` then had."""
    parts: dict[str, Any]


def keep_state(
    db: sqlite3.Connection, extent: Extent, texts: dict[str, str], is_fresh_start: bool = False
) -> None:
    """Keep the state at the present end of the store. `texts` is a snapshot, as JSON by parts."""
    parts = {name: text for name, text in texts.items() if name.startswith((*STAGES, "numbering."))}
    db.execute(
        "REPLACE INTO states VALUES (?, ?, (SELECT coalesce(max(number), 0) FROM faults), ?, ?)",
        (
            extent.next_pulse,
            extent.live_ns,
            is_fresh_start,
            zlib.compress(json.dumps(parts).encode()),
        ),
    )


def state_before(db: sqlite3.Connection, pulse: int) -> State:
    """Return the last state that has seen nothing from this rotation on, or else an empty one.

    A state is passed over if it was then following another source in the pulsar's place.
    """
    query = (
        "SELECT pulse, live_ns, last_fault, parts FROM states WHERE pulse <= ?"
        " AND NOT EXISTS (SELECT 1 FROM faults WHERE reason = ? AND number > last_fault)"
        " ORDER BY pulse DESC LIMIT 1"
    )
    row = db.execute(query, (pulse, Veto.OTHER_SOURCE.reason)).fetchone()
    if not row:
        return State(0, 0, 0, {})
    texts = json.loads(zlib.decompress(row[-1]))
    return State._make([*row[:-1], {name: json.loads(text) for name, text in texts.items()}])


def last_fresh_start(db: sqlite3.Connection) -> int:
    """Return the rotation before which nothing bears on the present state, as after a drill."""
    query = "SELECT coalesce(max(pulse), 0) FROM states WHERE is_fresh_start"
    return int(db.execute(query).fetchone()[0])


def timing_changes(
    db: sqlite3.Connection,
    changed: Sequence[Fault],
    toas: Sequence[Toa],
    steps: Sequence[PhaseStep],
) -> Iterator[Statement]:
    """Yield the statements that store a rerun's TOAs and steps, after some stretches changed.

    `changed` lists the stretches that were excluded or put back.
    """
    if not changed:
        return
    first_pulse = min(each.first_pulse for each in changed)
    yield "DELETE FROM states WHERE pulse > ?", (first_pulse,)
    yield from _model_changes(db, first_pulse, toas)
    excluded = f"SELECT 1 FROM ({STRETCHES_SET_ASIDE}) WHERE is_exclusion"
    kept = f"EXISTS ({excluded} AND pulse BETWEEN first_pulse AND last_pulse)"
    for stretch in changed:
        later = [toa.pulse for toa in toas if toa.pulse > stretch.last_pulse]
        span = stretch.first_pulse, max([stretch.last_pulse, *later[:_STEP_TOAS]])
        yield f"DELETE FROM phase_steps WHERE pulse BETWEEN ? AND ? AND NOT {kept}", span
        for step in steps:
            if span[0] <= step.pulse <= span[1]:
                yield "INSERT INTO phase_steps VALUES (NULL, ?, ?, ?)", astuple(step)


def _model_changes(
    db: sqlite3.Connection, first_pulse: int, toas: Sequence[Toa]
) -> Iterator[Statement]:
    update = f"UPDATE toas SET {' = ?, '.join(_MODEL)} = ? WHERE number = ?"
    ends = np.array([toa.pulse for toa in toas])
    query = "SELECT number, pulse, arrivals FROM toas WHERE pulse >= ?"
    for number, pulse, arrivals in db.execute(query, (first_pulse,)).fetchall():
        # After a span that is left out, the rerun's minutes may begin at other rotations.
        row = int(ends.searchsorted(pulse - arrivals // 2))
        if row < len(toas) and toas[row].pulse - toas[row].arrivals < pulse + arrivals // 2:
            yield update, (*(getattr(toas[row], name) for name in _MODEL), number)
