"""Describe the store's latest events for the page."""

from typing import Any

import numpy as np

from monitor.daemon.status_page.json_values import number, numbers
from monitor.records.arrays import Floats
from monitor.records.dates import unix_s
from monitor.records.shapelet import is_detection
from monitor.report.data.profiles import (
    baselines_of,
    columns,
    event_curves,
    linear_labels,
    linear_words,
    witness_words,
)
from monitor.store.reader import Results
from monitor.store.rows import Row

# Vetoed events have a limit of their own, so that a bad night does not push the real events off the
# page.
_MOST_EVENTS = 24
_MOST_VETOED = 12
# A late veto comes within seconds of its event, so only the latest events can change.
_UNSETTLED_EVENTS = 128


def events_version(results: Results) -> str:
    """Return a text that changes whenever `latest_events` would, and that costs far less."""
    query = (
        "SELECT pulse, veto, outcome FROM events LEFT JOIN follow_ups USING (pulse)"
        " ORDER BY pulse DESC LIMIT ?"
    )
    return str(hash(tuple(tuple(row.values()) for row in results.rows(query, _UNSETTLED_EVENTS))))


def latest_events(results: Results, profile: Floats | None) -> list[dict[str, Any]]:
    query = "SELECT * FROM events WHERE (veto != '') = ? ORDER BY pulse DESC LIMIT ?"
    rows = [*results.rows(query, False, _MOST_EVENTS), *results.rows(query, True, _MOST_VETOED)]
    return [drawn_event(results, row, profile) for row in rows]


def drawn_event(results: Results, row: Row, profile: Floats | None) -> dict[str, Any]:
    """Return an event's figures and curves, and what its follow-up found."""
    return _describe_event(row) | _curves(row, profile) | {"follow_up": _follow_up(results, row)}


def _follow_up(results: Results, event: Row) -> str:
    for row in results.rows("SELECT * FROM follow_ups WHERE pulse = ?", event["pulse"]):
        if row["ln_bf"] is None:
            return f"No follow-up: {row['note']}"
        verb = "agrees" if row["outcome"] == "agreed" else "DISAGREES"
        return f"{row['sampler']} {verb}: ln B {row['ln_bf']:.1f} \u00b1 {row['ln_bf_error']:.1f}"
    return ""


def _describe_event(row: Row) -> dict[str, Any]:
    words = {name: row[name] for name in ("pulse", "kind", "veto")}
    figures = {name: number(row[name]) for name in ("snr", "usual_snr", "ln_bf", "flux_ratio")}
    figures["beta_s"] = number(row["beta_s"]) if is_detection(row["ln_bf"]) else None
    words |= {"linear_labels": linear_labels(row), "linear_words": linear_words(row)}
    words["witnesses"] = witness_words(row)
    return {"time_s": unix_s(row["mjd"]), **words, **figures}


@np.errstate(all="ignore")
def _curves(row: Row, profile: Floats | None) -> dict[str, Any]:
    curves = event_curves(row)
    return {
        "time_ms": numbers(curves.time_ms, 4),
        "flux": numbers(curves.flux),
        "stack": [numbers(flux, 1) for flux in curves.stack],
        "baselines": numbers(baselines_of(curves.stack), 1),
        "fit": numbers(curves.fit) if curves.fit is not None and is_detection(row["ln_bf"]) else [],
        "usual": numbers(_usual_pulse(profile, len(curves.flux), row["usual_snr"])),
    }


def _usual_pulse(profile: Floats | None, length: int, snr: float | None) -> Floats:
    """Return today's profile p, scaled to an event's usual S/N, in units of the noise.

    The curve is snr (p - median p) / |p - mean p|.
    """
    if profile is None or not snr:
        return np.empty(0)
    shape = columns(profile)
    shape = np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(shape)), shape)
    return np.asarray(snr * (shape - np.median(shape)) / np.linalg.norm(shape - shape.mean()))
