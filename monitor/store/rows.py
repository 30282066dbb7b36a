"""Convert between findings and the rows of the store's tables."""

import json
import math
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import numpy as np

from monitor.records.acts import Act
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S, Floats, Integers, Table
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dips import Sensitivity, snr_range_of
from monitor.records.findings import Case, Event
from monitor.records.rotations import LINEAR_COLUMNS, Status, is_dip
from monitor.store.schema import (
    BETWEEN,
    DIP,
    LIVE,
    LOCKS_IN_SETUP,
    MISSING,
    NO_FLUX,
    ROTATION,
    UNPOLARISED_ROTATION,
)
from monitor.vetoes.rules import Veto

Row = dict[str, Any]
Statement = tuple[str, tuple[Any, ...]]
"""A statement is some SQL with the values for its placeholders."""

VETO_OF_REASON = {veto.reason: veto for veto in Veto}
_SPIN_UP_COLUMNS = tuple(SpinUp.__dataclass_fields__)
_MJD_RESOLUTION_NS = 2000
_CAUSES = [LIVE, *(veto.reason for veto in list(Veto)[1:]), MISSING, NO_FLUX]


@dataclass(eq=False)
class Delivery:
    """A delivery is a notice that one channel is owed, with how far the sending has got."""

    channel: str
    notice: dict[str, Any]
    sent_s: float | None = None
    """The notice was sent at this Unix time."""
    reached: frozenset[str] = frozenset()
    """These recipients of the channel already have the notice."""
    trouble: str = ""
    """This message says why the last try failed. It is not stored."""

    @property
    def key(self) -> tuple[str, str, int]:
        return self.channel, self.notice["id"], self.notice["record_number"]


def rows_of(db: sqlite3.Connection, query: str, *values: object) -> Iterator[Row]:
    cursor = db.execute(query, values)
    names = [column[0] for column in cursor.description]
    return (dict(zip(names, row, strict=True)) for row in cursor)


def insertion(table: str, row: Row, verb: str = "INSERT") -> Statement:
    """Return the statement that adds a row to a table."""
    marks = ", ".join("?" * len(row))
    return f"{verb} INTO {table} ({', '.join(row)}) VALUES ({marks})", tuple(row.values())


def page_row(verdicts: Table, first_pulse: int, recorded_s: float) -> Row:
    unpolarised = all(np.isnan(verdicts[name]).all() for name in LINEAR_COLUMNS[:2])
    records = np.empty(len(verdicts), UNPOLARISED_ROTATION if unpolarised else ROTATION)
    setup = LOCKS_IN_SETUP * verdicts["segment"] + verdicts["lock"]
    derived = {"live": verdicts["live_ns"] > 0, "setup": setup}
    for name in records.dtype.names or ():
        records[name] = derived[name] if name in derived else verdicts[name]
    return {
        "first_pulse": first_pulse,
        "last_pulse": int(verdicts["pulse"][-1]),
        "last_mjd": float(verdicts["mjd"][-1]),
        "recorded_s": recorded_s,
        "records": records.tobytes(),
        "record_bytes": records.itemsize,
    }


def tally_rows(
    verdicts: Table, first_pulse: int, last_mjd: float | None
) -> Iterator[tuple[int, str, int, int]]:
    """Yield the hour, cause, rotations and nanoseconds that the verdicts add to `tallies`.

    A gap counts in the hour in which it ends.

    `last_mjd` is the start of the rotation before `first_pulse`, if there was one.
    """
    code = verdicts["veto"].astype(np.int64)
    idle = (code == Veto.NONE) & (verdicts["live_ns"] == 0)
    code[idle] = np.where(
        np.isnan(verdicts["snr"][idle]), _CAUSES.index(NO_FLUX), Veto.NO_NEIGHBOURS
    )
    code[verdicts["status"] == Status.MISSING] = _CAUSES.index(MISSING)
    skipped = np.diff(verdicts["pulse"], prepend=first_pulse - 1) - 1
    period_ns = (verdicts["period_s"] * 1e9 + 0.5).astype(np.int64)
    gap_ns = _gaps_ns(verdicts["mjd"], last_mjd, skipped, period_ns)
    parting = gap_ns > OBSERVATION_GAP_S * 1e9
    hours = np.floor(verdicts["mjd"] * 24).astype(np.int64)
    for hour in np.unique(hours).tolist():
        during = hours == hour
        for cause in np.flatnonzero(np.bincount(code[during])):
            lengths_ns = period_ns[during & (code == cause)]
            yield hour, _CAUSES[cause], len(lengths_ns), int(lengths_ns.sum())
        for name, gaps in ((MISSING, during & ~parting), (BETWEEN, during & parting)):
            if count := int(skipped[gaps].sum()):
                yield hour, name, count, int(gap_ns[gaps].sum())


def _gaps_ns(
    mjd: Floats, last_mjd: float | None, skipped: Integers, period_ns: Integers
) -> Integers:
    """Return the length of the gap before each rotation.

    A gap's rotations are counted in the period before it, which may be another pulsar's, so the
    dates decide. Where the count agrees with the dates it is used, as it is the more precise.
    """
    counted_ns = skipped * period_ns.astype(np.float64)
    elapsed_ns = np.diff(mjd, prepend=np.nan if last_mjd is None else last_mjd) * DAY_S * 1e9
    timed_ns = elapsed_ns.clip(0) * skipped / (skipped + 1)
    differ = np.abs(timed_ns - counted_ns) > _MJD_RESOLUTION_NS
    return np.rint(np.where(differ, timed_ns, counted_ns)).astype(np.int64)


def sensitivity_rows(verdicts: Table) -> Iterator[tuple[float, ...]]:
    live = ((verdicts["live_ns"] > 0) & (verdicts["usual_snr"] > 0)).nonzero()[0]
    if not len(live):
        return
    hours = np.floor(verdicts["mjd"][live] * 24).astype(np.int64)
    snr_ranges = snr_range_of(verdicts["usual_snr"][live])
    for hour in np.unique(hours).tolist():
        rows = live[hours == hour]
        cells = snr_ranges[hours == hour]
        rotations = np.bincount(cells)
        sums = [
            np.bincount(cells, verdicts[name][rows]) for name in ("live_ns", *Sensitivity._fields)
        ]
        for snr_range in rotations.nonzero()[0].tolist():
            yield (
                hour,
                snr_range,
                int(rotations[snr_range]),
                *(float(column[snr_range]) for column in sums),
            )


def dip_rows(verdicts: Table, live_s: Floats) -> Iterator[tuple[float, ...]]:
    rows = is_dip(verdicts).nonzero()[0]
    columns = (
        live_s[rows] if name == "live_s" else verdicts[name][rows] for name in DIP.names or ()
    )
    return zip(*(column.tolist() for column in columns), strict=True)


def event_row(event: Event, live_s: float) -> Row:
    fit = event.fit
    fractions = [None if math.isnan(each) else each for each in event.linear_fractions]
    return {
        "pulse": event.pulse,
        "mjd": event.mjd,
        "kind": event.kind.label,
        "veto": event.veto.reason,
        "ln_bf": fit and fit.ln_bf,
        "beta_s": fit and fit.beta_s,
        "beta_error_s": fit and fit.beta_error_s,
        "arrival_s": fit and event.window_start_s + fit.tau_s,
        "arrival_error_s": fit and fit.tau_error_s,
        "snr": event.snr,
        "usual_snr": event.usual_snr,
        "live_s": live_s,
        "period_s": event.period_s,
        "bin_s": event.bin_s,
        "window_start_s": event.window_start_s,
        "excess_variance": event.excess_variance,
        "best_fit": fit and json.dumps(asdict(fit.best)),
        "window_bins": event.flux.shape[1],
        "flux": event.flux.astype("<f4").tobytes(),
        "flux_ratio": event.flux_ratio,
        "rarity": event.rarity,
        "file": printable(event.file),
        "file_pulse": event.file_pulse,
        "linear_fraction": fractions[len(fractions) // 2] if fractions else None,
        "usual_linear_fraction": event.usual_linear_fraction,
        "linear_fractions": json.dumps(fractions) if fractions else None,
        "seen_by": ", ".join(event.seen_by),
        "contradicted_by": ", ".join(event.contradicted_by),
    }


def printable(name: str) -> str:
    """Escape the bytes of a file's name that are not UTF-8, which SQLite's text cannot hold."""
    return os.fsencode(name).decode(errors="backslashreplace")


def delivery_of(channel: str, notice: str, sent_utc: str | None, reached: str) -> Delivery:
    sent_s = datetime.fromisoformat(sent_utc).timestamp() if sent_utc else None
    return Delivery(channel, json.loads(notice), sent_s, frozenset(reached.split()))


def case_of(
    pulse: int, ln_bf: float, period_s: float, bin_s: float, excess: float, bins: int, blob: bytes
) -> Case:
    flux = np.frombuffer(blob, "<f4").reshape(-1, bins)
    return Case(pulse, ln_bf, period_s, bin_s, excess, flux[len(flux) // 2])


def act_insertion(act: Act) -> Statement:
    """Return the statement that adds an act, unless it is there."""
    return insertion("acts", asdict(act), "INSERT OR IGNORE")


def alert_row(alert: Alert) -> Row:
    row: Row = asdict(alert)
    if spin_up := row.pop("spin_up"):
        row |= spin_up | {"aliases": json.dumps(spin_up["aliases"]) if spin_up["aliases"] else None}
    return row | {"level": alert.level.label, "pulses": json.dumps(alert.pulses)}


def alert_of(row: Row) -> Alert:
    fields: Row = {name: row.get(name) for name in Alert.__dataclass_fields__}
    spin_up = {name: row[name] for name in _SPIN_UP_COLUMNS}
    spin_up["aliases"] = tuple(json.loads(row["aliases"] or "[]"))
    if spin_up["clock_step_ruled_out"] is not None:
        spin_up["clock_step_ruled_out"] = bool(spin_up["clock_step_ruled_out"])
    decoded: Row = {
        "level": Level[row["level"].upper()],
        "pulses": tuple(json.loads(row["pulses"])),
        "spin_up": None if row["epoch_mjd"] is None else SpinUp(**spin_up),
    }
    return Alert(**fields | decoded)
