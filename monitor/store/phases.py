"""Count the turns between the stored TOAs, so that frequencies and residuals can be measured.

A TOA's lead is how much earlier it came, in seconds, than a steady spin-down would have it. The
spin model serves only to count the turns, so its lag behind a glitch does not show in the leads.
"""

import functools
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from monitor.records.alerts import Alert
from monitor.records.arrays import Flags, Floats, Table
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE, site_named
from monitor.records.sources import SAME_SOURCE
from monitor.records.timing import COMPARABLE_S, Position, Reference
from monitor.store.coverage import stored_pulsar
from monitor.store.reader import Results
from monitor.store.rows import Row
from monitor.store.solutions import standing_glitches
from monitor.timing.averaging import turn_of
from monitor.timing.barycentre import delay_s

PHASE = np.dtype(
    [
        ("mjd", "f8"),
        ("time_s", "f8"),  # This is the time since the first TOA, in the reference frame.
        ("lead_s", "f8"),
        ("error_s", "f8"),
        ("system", "i8"),  # The leads of each observing system have their own zero.
        ("stretch", "i8"),  # The number changes at a glitch, and where no turns can be counted.
        ("phase_steps", "i8"),  # So many logged steps have been taken out of the lead.
        ("model_rate", "f8"),  # This is the slope of the leads by the spin model, with hindsight.
        ("model_error", "f8"),
        ("is_model_late", "?"),  # The model had not yet found the glitch that came before.
    ]
)
# Besides an even sample, these TOAs are read on each side of a glitch, and back from the latest.
_NEARBY = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024])
# A phase step has the date of the first TOA after it. This margin stops the rounding of dates from
# putting that TOA before the step.
_ROUNDING_DAYS = 1e-7
_delay_s = functools.lru_cache(maxsize=4096)(delay_s)


@dataclass(frozen=True)
class Phases:
    table: Table
    """The TOAs are of dtype PHASE, in order of time."""
    reference: Reference
    first_hz: float
    """The steady spin-down begins from this frequency, which is that at the first TOA."""
    latest_hz: float
    """This is the spin model's frequency at the latest TOA."""
    latest_error_hz: float
    derivative_hz_s: float
    """This steady spin-down has been taken out of the leads."""
    glitches: list[Alert]
    """These are the last records of the glitches since the first TOA that are not retracted."""


def phases_of(results: Results, most_toas: int, latest_toas: int | None = None) -> Phases | None:
    """Return a sample of about `most_toas`, from all the TOAs or from the last `latest_toas`.

    TOAs of another reference or another pulsar than the latest one's are left out.
    """
    latest = next(results.rows("SELECT * FROM toas ORDER BY number DESC LIMIT 1"), None)
    if not latest:
        return None
    glitches = standing_glitches(results)
    rows = _sample(results, latest, most_toas, latest_toas, glitches)
    glitches = [each for each in glitches if _epoch_mjd(each) > rows[0]["mjd"]]
    reference = latest["reference"]
    table = np.zeros(len(rows), PHASE)
    table["mjd"] = _column(rows, "mjd")
    table["error_s"] = _column(rows, "error_s")
    systems = [f"{row['site']} {row['system']}" for row in rows]
    table["system"] = np.unique_inverse(systems).inverse_indices
    table["time_s"], is_placed = _times_s(results, rows)
    longest_gap_s = COMPARABLE_S if reference == "telescope" else np.inf
    is_joined = is_placed & (np.diff(table["time_s"], prepend=0) <= longest_gap_s)
    glitches_before = np.searchsorted([*map(_epoch_mjd, glitches)], table["mjd"])
    table["stretch"] = glitches_before + np.cumsum(~is_joined)

    found_mjd = np.array([0.0, *(each.mjd for each in glitches)])[glitches_before]
    model_hz, error_hz, table["is_model_late"] = _with_hindsight(rows, table, found_mjd)
    drifts_hz_s = _column(rows, "frequency_derivative_hz_s")
    derivative_hz_s = 0.0 if reference == "telescope" else float(np.median(drifts_hz_s))
    table["model_rate"] = (model_hz - derivative_hz_s * table["time_s"]) / model_hz[0] - 1
    table["model_error"] = error_hz / model_hz[0]

    query = "SELECT mjd, step_s FROM phase_steps WHERE mjd > ? ORDER BY mjd"
    steps = list(results.rows(query, rows[0]["mjd"]))
    table["phase_steps"] = np.searchsorted(_column(steps, "mjd"), table["mjd"] + _ROUNDING_DAYS)
    stepped_s = np.append(0, _column(steps, "step_s").cumsum())[table["phase_steps"]]
    slowed_s = derivative_hz_s / model_hz[0] * table["time_s"] ** 2 / 2
    expected_s = _expected_leads_s(table, glitches)
    unexpected_s = _counted(rows, table, stepped_s - slowed_s - expected_s, 1 / model_hz[0])
    table["lead_s"] = expected_s + unexpected_s
    latest_spin = latest["frequency_hz"], latest["frequency_error_hz"]
    return Phases(table, reference, float(model_hz[0]), *latest_spin, derivative_hz_s, glitches)


def _epoch_mjd(alert: Alert) -> float:
    assert alert.spin_up
    return alert.spin_up.epoch_mjd


def _column(rows: list[Row], name: str) -> Floats:
    return np.array([row[name] for row in rows], np.float64)


def _sample(
    results: Results, latest: Row, most_toas: int, latest_toas: int | None, glitches: list[Alert]
) -> list[Row]:
    """Return TOAs spread evenly, and more closely about the glitches and the latest one."""
    last = latest["number"]
    first = max(last - (latest_toas or last), 0) + 1
    # With a power of two, one call's sample is nearly the last call's, whose delays are cached.
    stride = 1 << ((last - first) // most_toas).bit_length()

    def mjd_of(number: int) -> float:
        query = "SELECT mjd FROM toas WHERE number >= ? ORDER BY number LIMIT 1"
        return float(next(results.rows(query, number))["mjd"])

    parts = [np.arange(-first % stride + first, last, stride), last - _NEARBY]
    for glitch in glitches:
        after = first + bisect_left(range(first, last), _epoch_mjd(glitch), key=mjd_of)
        parts += [after + _NEARBY, after - 1 - _NEARBY]
    numbers = np.concatenate(parts)
    rows = results.rows(
        "SELECT * FROM toas WHERE number IN (SELECT value FROM json_each(?)) AND reference = ?"
        " AND abs(frequency_hz / ? - 1) < ? ORDER BY mjd",
        str(numbers[numbers >= first].tolist()),
        latest["reference"],
        latest["frequency_hz"],
        SAME_SOURCE,
    )
    return list(rows)


def _times_s(results: Results, rows: list[Row]) -> tuple[Floats, bool]:
    """Return the times after the first, and whether they could be taken to their reference."""
    times = [Epoch(row["mjd_day"], row["seconds"]) for row in rows]
    time_s = np.array([time.seconds_since(times[0]) for time in times])
    if rows[0]["reference"] != "barycentre":
        return time_s, True
    position: Position | None = rows[-1]["ra_deg"], rows[-1]["dec_deg"]
    if rows[-1]["ra_deg"] is None:  # Before format 7 a TOA did not keep its position.
        position = stored_pulsar(results).position
    sites = {code: site_named(code) for code in {row["site"] for row in rows}}
    if not all(site == BARYCENTRE or (site and position) for site in sites.values()):
        return time_s, False
    delays_s = np.array(
        [_delay_s(sites[row["site"]], position, t) for row, t in zip(rows, times, strict=True)]
    )
    return time_s + delays_s - delays_s[0], True


def _with_hindsight(
    rows: list[Row], table: Table, found_mjd: Floats
) -> tuple[Floats, Floats, Flags]:
    """Return the model's frequency at each TOA, its error, and whether it lacks the last glitch.

    A stored model is unsettled if it was new, or if it dates from before `found_mjd`, when the
    preceding glitch had its last record. It is then replaced by the next settled model in its
    stretch, or else by the stretch's last.
    """
    is_late = table["mjd"] < found_mjd - _ROUNDING_DAYS
    is_settled = ~is_late & np.isfinite(_column(rows, "glitch_limit"))
    if rows[0]["reference"] == "telescope":  # The Earth's motion soon changes the frequency.
        is_settled[:] = True
    sources = np.flatnonzero(is_settled | (np.diff(table["stretch"], append=-1) != 0))
    source = sources[sources.searchsorted(np.arange(len(rows)))]
    frequency_hz, error_hz, derivative_hz_s = (
        _column(rows, name)[source]
        for name in ("frequency_hz", "frequency_error_hz", "frequency_derivative_hz_s")
    )
    since_s = table["time_s"] - table["time_s"][source]
    return frequency_hz + derivative_hz_s * since_s, error_hz, is_late[source]


def _counted(rows: list[Row], table: Table, shift_s: Floats, period_s: float) -> Floats:
    """Return how early each TOA is, plus `shift_s`, unwrapped by whole turns within each system."""
    time_s = table["time_s"]
    early_s = shift_s - time_s
    turn_s = period_s
    if rows[0]["reference"] == "residuals" and len(rows) > 1:
        residual_s = _column(rows, "residual_s")
        early_s = shift_s - residual_s
        turn_s = turn_of(period_s, np.ptp(residual_s))
        # The store does not say at what frequency the residuals' own model spins.
        rises_s = np.diff(np.unwrap(early_s, period=turn_s))
        early_s -= time_s * np.median(rises_s / np.diff(time_s).clip(period_s))
    early_s -= turn_s * np.rint(early_s / turn_s)
    for system in np.unique(table["system"]):
        own = table["system"] == system
        early_s[own] = np.unwrap(early_s[own], period=turn_s)
    return np.asarray(early_s)


def _expected_leads_s(table: Table, glitches: list[Alert]) -> Floats:
    """Return the integral of the model's rate, which steps at each glitch's epoch."""
    rate = table["model_rate"]
    mjd = table["mjd"]
    later_share = np.full(len(table) - 1, 0.5)
    for epoch_mjd in map(_epoch_mjd, glitches):
        after = mjd.searchsorted(epoch_mjd)
        if after < len(mjd):
            later_share[after - 1] = (mjd[after] - epoch_mjd) / (mjd[after] - mjd[after - 1])
    rises_s = (rate[:-1] + later_share * np.diff(rate)) * np.diff(table["time_s"])
    return np.append(0, rises_s.cumsum())
