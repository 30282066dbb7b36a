"""Turn the stored rotations back into verdicts, so that timing and the alerter can be rerun.

A page keeps nearly all that those two stages use. Where pages have been pruned, the dips, the
events and the TOAs stand in for them.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dips import RARITIES
from monitor.records.epoch import Epoch
from monitor.records.rotations import VERDICT, Status, blank_verdicts
from monitor.records.sites import GEOCENTRE, site_named
from monitor.records.timing import Frame, System
from monitor.store import pages
from monitor.store.rows import Row, rows_of
from monitor.store.schema import LOCKS_IN_SETUP, ROTATION, StoredRotation
from monitor.store.states import State
from monitor.timing.averaging import ENOUGH_ARRIVALS
from monitor.timing.barycentre import delay_s
from monitor.vetoes.neighbours import SIDE_ROTATIONS

_AS_STORED = [name for name in ROTATION.names or () if name in (VERDICT.names or ())]


class StoredVerdicts:
    """This reader starts at a kept state. Each `read` gives what was stored since the last one."""

    def __init__(self, state: State, frame: Frame, by_toas: bool = False) -> None:
        """Start at `state`.

        With `by_toas`, use the stored TOAs and not the pages' arrival times.
        """
        self._frame = frame
        self._by_toas = by_toas
        self._next_pulse = state.pulse
        self._live_ns = state.live_ns
        last = state.parts.get("numbering.numbering", {}).get("last", {})
        self._segment: int = last.get("segment", 0)
        self._lock: int = last.get("lock", 0)
        self._mjd: float = last.get("mjd", np.nan)

    def read(self, db: sqlite3.Connection) -> Iterator[Table]:
        """Yield the verdicts as they were before any ruling set them aside."""
        for first_pulse, records in pages.batches(db, self._next_pulse):
            if first_pulse > self._next_pulse:
                yield from self._counted(self._of_pruned(db, first_pulse - 1, records[0]))
            records = records[records["pulse"] >= self._next_pulse]
            if len(records):
                yield from self._counted(self._of_records(db, records))

    def _counted(self, verdicts: Table) -> Iterator[Table]:
        if len(verdicts):
            self._next_pulse = verdicts["pulse"].item(-1) + 1
            self._live_ns += int(verdicts["live_ns"].sum())
            self._mjd = verdicts["mjd"].item(-1)
            yield verdicts

    def _of_records(self, db: sqlite3.Connection, records: Table) -> Table:
        verdicts = blank_verdicts(len(records))
        for name in _AS_STORED:
            verdicts[name] = records[name]
        has_flux = np.isfinite(verdicts["snr"])
        wait_s = has_flux * SIDE_ROTATIONS * verdicts["period_s"]
        verdicts["decided_mjd"] = verdicts["mjd"] + wait_s / DAY_S
        verdicts["live_ns"] = np.rint(verdicts["period_s"] * 1e9) * records["live"]
        verdicts["usual_snr"] = _usual_snr(verdicts)
        self._number_setups(verdicts, records["setup"])

        span = verdicts["pulse"][[0, -1]].tolist()
        verdicts["rarity"] = np.nan
        _put_dips(verdicts, _dips_in(db, *span))
        query = "SELECT pulse FROM main.late_vetoes WHERE pulse BETWEEN ?1 AND ?2 UNION"
        query += " SELECT pulse FROM main.events WHERE pulse BETWEEN ?1 AND ?2 AND veto != ''"
        vetoed = [pulse for (pulse,) in db.execute(query, span)]
        verdicts["status"][np.isin(verdicts["pulse"], vetoed)] = Status.VETOED

        toas = _toas_in(db, *span)
        if self._by_toas:
            verdicts["arrival_s"] = verdicts["residual_s"] = np.nan
            put_toas(verdicts, toas, self._frame)
        elif toas and len(self._frame.systems) > 1:
            rows = np.searchsorted([toa["pulse"] for toa in toas[:-1]], verdicts["pulse"])
            verdicts["system"] = np.array([_system_of(toa, self._frame) for toa in toas])[rows]
        return verdicts

    def _number_setups(self, verdicts: Table, setups: Table) -> None:
        """Fill in `segment` and `lock`, by counting the changes in the stored `setup`."""
        last_setup = LOCKS_IN_SETUP * self._segment + self._lock
        steps = np.mod(np.diff(np.array(setups, np.int64), prepend=last_setup), 256)
        segments, locks = np.divmod(steps, LOCKS_IN_SETUP)
        # Before format 8 a page did not say whether the segment or the lock had changed. After a
        # long gap, both have.
        gaps_s = np.abs(np.diff(verdicts["mjd"], prepend=self._mjd)) * DAY_S
        segments[(segments == 0) & (locks > 0) & (gaps_s > OBSERVATION_GAP_S)] = 1
        verdicts["segment"] = self._segment + segments.cumsum()
        verdicts["lock"] = self._lock + locks.cumsum()
        self._segment = verdicts["segment"].item(-1)
        self._lock = verdicts["lock"].item(-1)

    def _of_pruned(
        self, db: sqlite3.Connection, last_pulse: int, next_record: StoredRotation
    ) -> Table:
        """Return a verdict for each dip, event and TOA, each with the live time since the last."""
        span = self._next_pulse, last_pulse
        dips = _dips_in(db, *span)
        toas = _toas_in(db, *span)
        query = "SELECT * FROM main.events WHERE pulse BETWEEN ? AND ? AND veto = ''"
        events = [*rows_of(db, query, *span)]
        rows = {row["pulse"]: row for row in (*toas, *dips, *events)}
        in_order = [rows[pulse] for pulse in sorted(rows)]

        verdicts = blank_verdicts(len(in_order))
        verdicts["residual_s"] = np.nan
        for name in ("pulse", "mjd", "usual_snr"):
            verdicts[name] = [row.get(name) for row in in_order]
        verdicts["decided_mjd"] = verdicts["mjd"]
        verdicts["period_s"] = [row.get("period_s", next_record["period_s"]) for row in in_order]
        verdicts["status"] = [Status[row.get("kind", "pulse").upper()] for row in in_order]
        live_ns = [self._live_ns, *(round(row.get("live_s", 0) * 1e9) for row in in_order)]
        verdicts["live_ns"] = np.diff(np.maximum.accumulate(live_ns))
        # A negative segment tells the spin model that these are TOAs. The number changes at each
        # gap, where the model then allows a step in phase.
        gaps_s = np.abs(np.diff(verdicts["mjd"], prepend=self._mjd)) * DAY_S
        verdicts["segment"] = -1 - np.cumsum(gaps_s > OBSERVATION_GAP_S)
        _put_dips(verdicts, dips)
        put_toas(verdicts, toas, self._frame)
        return verdicts


def put_toas(verdicts: Table, toas: Sequence[Row], frame: Frame) -> None:
    """Give each stored TOA to the verdict of the last rotation that went into it."""
    for toa in toas:
        verdict = verdicts[verdicts["pulse"].searchsorted(toa["pulse"])]
        verdict["system"] = _system_of(toa, frame)
        site = frame.systems[verdict["system"]].site
        time = Epoch(toa["mjd_day"], toa["seconds"])
        if site and frame.position and not site.code and toa["site"] == GEOCENTRE.code:
            moved_s = delay_s(site, frame.position, time) - delay_s(GEOCENTRE, frame.position, time)
            time = time.after(-moved_s)
        verdict["arrival_error_s"] = toa["error_s"]
        if toa["residual_s"] is None:
            verdict["arrival_s"] = time.seconds_since(Epoch.from_mjd(float(verdict["mjd"])))
        else:
            verdict["mjd"] = toa["mjd"]
            verdict["residual_s"] = toa["residual_s"]


def frame_of_toas(db: sqlite3.Connection) -> Frame:
    """Work out from the TOAs what a store's arrival times mean, if it has kept no spin model."""
    toas = [
        *rows_of(db, "SELECT *, min(number) FROM main.toas GROUP BY site, system ORDER BY number")
    ]
    if not toas:
        return Frame()
    first = toas[0]
    query = "SELECT EXISTS (SELECT 1 FROM main.specimens), max(residual_s) - min(residual_s)"
    has_pulses, residual_span_s = db.execute(f"{query} FROM main.toas").fetchone()
    kind: Any = "pulses" if has_pulses else "toas"
    return Frame(
        "residuals" if first["reference"] == "residuals" else kind,
        tuple(System(site_named(toa["site"]), toa["system"]) for toa in toas),
        None if first["ra_deg"] is None else (first["ra_deg"], first["dec_deg"]),
        # A model has learned nothing of the spin-down by its first TOA.
        first["frequency_derivative_hz_s"] / first["frequency_hz"] or None,
        residual_span_s or 0.0,
    )


def needs_toas(db: sqlite3.Connection, frame: Frame) -> bool:
    """Return whether the TOAs say more than the pages, which have no errors and no sites."""
    if frame.kind == "residuals":
        (rows,) = db.execute("SELECT avg(arrivals) FROM main.toas").fetchone()
        return bool(rows < ENOUGH_ARRIVALS)
    # The TOAs of a site that has no name were moved to the geocentre.
    return frame.kind == "toas" or any(each.site == GEOCENTRE for each in frame.systems)


def _system_of(toa: Row, frame: Frame) -> int:
    own = System(site_named(toa["site"]), toa["system"])
    names = [each.name for each in frame.systems]
    if own in frame.systems:
        return frame.systems.index(own)
    return names.index(own.name) if own.name in names else 0


def _usual_snr(verdicts: Table) -> Table:
    """Estimate the usual S/N, which a page does not keep, as a bright pulse's S/N over flux ratio.

    Each rotation takes the latest pulse with a flux ratio of 1 or more. A page keeps no amplitude
    either, but that of a bright pulse is very nearly its S/N.
    """
    strong = np.flatnonzero((verdicts["flux_ratio"] >= 1) & (verdicts["status"] == Status.PULSE))
    if not len(strong):
        return np.full(len(verdicts), np.nan)
    usual = verdicts["snr"][strong] / verdicts["flux_ratio"][strong]
    latest = (strong.searchsorted(np.arange(len(verdicts)), "right") - 1).clip(0)
    return np.where(np.isfinite(verdicts["flux_ratio"]), usual[latest], np.nan)


def _put_dips(verdicts: Table, dips: Sequence[Row]) -> None:
    rows = verdicts["pulse"].searchsorted([dip["pulse"] for dip in dips])
    for name in ("flux_ratio", "rarity", "usual_snr", "event_rarity"):
        verdicts[name][rows] = [dip[name] for dip in dips]


def _dips_in(db: sqlite3.Connection, first_pulse: int, last_pulse: int) -> list[Row]:
    """Return the dips, each with the mean rarity that an event needed in its hour."""
    query = (
        "SELECT *, (SELECT coalesce(sum(event_rarity) / sum(rotations), ?) FROM main.sensitivity"
        " WHERE hour = CAST(24 * mjd AS INTEGER)) AS event_rarity"
        " FROM main.dips WHERE pulse BETWEEN ? AND ?"
    )
    return [*rows_of(db, query, RARITIES[-1], first_pulse, last_pulse)]


def _toas_in(db: sqlite3.Connection, first_pulse: int, last_pulse: int) -> list[Row]:
    query = "SELECT * FROM main.toas WHERE pulse BETWEEN ? AND ? ORDER BY pulse"
    return [*rows_of(db, query, first_pulse, last_pulse)]
