"""Read the TOAs about a glitch from a store, at the barycentre and few enough to fit at once."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from monitor.errors import InputError
from monitor.records.arrays import Flags, Floats, Table
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.records.sites import BARYCENTRE, site_named
from monitor.records.sources import SAME_SOURCE
from monitor.records.timing import NO_SITE
from monitor.solution.glitch import Glitch, gap_of
from monitor.store.reader import Results
from monitor.store.rows import Row
from monitor.store.solutions import SOLVED_DAYS
from monitor.timing import averaging
from monitor.timing.barycentre import delay_s

FEWEST_TOAS = 3
"""A fit needs this many TOAs on each side of the glitch."""
# The time of a fit grows as the cube of the number of TOAs.
_MOST_TOAS = 800
# Over this time a mean need not allow for the spin-down, which bends Vela's phase by 9 us.
_LONGEST_MEAN_S = 2 * 3600.0

TOA = np.dtype(
    [
        ("time_s", "f8"),  # This is the barycentric time since `Toas.zero`.
        ("residual_s", "f8"),  # Only a table of residuals gives this. It is otherwise NaN.
        ("error_s", "f8"),
        ("mjd_day", "i8"),  # This and `seconds` give the time at the site.
        ("seconds", "f8"),
        ("site", "U16"),
        ("group", "i8"),  # The TOAs of a group share a zero of phase.
        ("frequency_hz", "f8"),  # The spin model gave this frequency at the time.
    ]
)
Toa: TypeAlias = np.void
"""A Toa is one row of a table of dtype TOA."""


@dataclass(frozen=True)
class Toas:
    """These TOAs lie on both sides of one glitch, and come with the spin before it."""

    table: Table
    """The table has the dtype TOA, and is in order of time."""
    zero: Epoch
    """`zero` is a barycentric time within the gap that holds the glitch."""
    frequency_hz: float
    """This field and the next two give the spin at `zero`, by the spin model before the glitch."""
    frequency_error_hz: float
    derivative_hz_s: float

    @property
    def after(self) -> Flags:
        """Return which TOAs came after the glitch."""
        return np.asarray(self.table["time_s"] > 0)

    @property
    def gap_s(self) -> tuple[float, float]:
        """Return the times of the last TOA before the glitch and of the first after it."""
        time_s = self.table["time_s"]
        return float(time_s[~self.after][-1]), float(time_s[self.after][0])

    @property
    def are_residuals(self) -> bool:
        return bool(np.isfinite(self.table["residual_s"][0]))

    @property
    def turn_s(self) -> float:
        """Return the time modulo which the TOAs' phases are known."""
        span_s = np.ptp(self.table["residual_s"]) if self.are_residuals else 0.0
        return float(averaging.turn_of(1 / self.frequency_hz, span_s))

    @property
    def wrapped_leads_s(self) -> Floats:
        """Return how early each TOA is beside a steady `frequency_hz`, less some whole turns."""
        late_s = self.table["residual_s" if self.are_residuals else "time_s"]
        return np.asarray(self.turn_s * np.rint(late_s / self.turn_s) - late_s)


def toas_about(results: Results, glitch: Glitch) -> Toas:
    """Return the TOAs on both sides of a glitch. Raise InputError if they cannot serve."""
    start_mjd, end_mjd = gap_of(glitch.spin_up)
    first_mjd = max(start_mjd - SOLVED_DAYS / 2, glitch.quiet_mjd[0] - 1e-7)
    last_mjd = min(end_mjd + SOLVED_DAYS, glitch.quiet_mjd[1] + 1e-7)
    query = "SELECT * FROM toas WHERE mjd BETWEEN ? AND ? ORDER BY mjd"
    before = list(results.rows(query, first_mjd, start_mjd + 1e-7))
    after = list(results.rows(query, end_mjd - 1e-7, last_mjd))
    if before:
        before, after = (
            [row for row in side if _is_like(row, before[-1])] for side in (before, after)
        )
    for side, rows in ("before", before), ("after", after):
        if len(rows) < FEWEST_TOAS:
            raise InputError(
                f"the store has {len(rows)} TOA(s) {side} the glitch, and a fit needs {FEWEST_TOAS}"
            )
    last = before[-1]
    if last["reference"] == "telescope":
        raise InputError(f"the TOAs cannot be taken to the barycentre. {NO_SITE}".rstrip("."))
    if not glitch.position and any(row["site"] not in ("", "bat") for row in before + after):
        raise InputError("the pulsar's position is unknown, as its .par file has been moved")

    middle_mjd = (start_mjd + end_mjd) / 2
    zero = Epoch.from_mjd(round(glitch.tdb_mjd(middle_mjd) or middle_mjd, 6))
    steps_mjd = sorted(row["mjd"] for row in results.rows("SELECT mjd FROM phase_steps"))
    table = _table_of(before + after, glitch, zero, steps_mjd)
    ahead_s = -table["time_s"][len(before) - 1]
    derivative_hz_s = last["frequency_derivative_hz_s"]
    frequency_hz = last["frequency_hz"] + derivative_hz_s * ahead_s
    table = table[table["time_s"].argsort(kind="stable")]
    return _thinned(Toas(table, zero, frequency_hz, last["frequency_error_hz"], derivative_hz_s))


def _is_like(row: Row, other: Row) -> bool:
    """Return whether two TOAs are of one pulsar, and of one kind."""
    is_same_source = abs(row["frequency_hz"] / other["frequency_hz"] - 1) < SAME_SOURCE
    return bool(is_same_source and row["reference"] == other["reference"])


def _table_of(rows: list[Row], glitch: Glitch, zero: Epoch, steps_mjd: list[float]) -> Table:
    sites = {code: site_named(code) or glitch.site for code in {row["site"] for row in rows}}
    # A step is dated by the first TOA after it.
    steps = np.searchsorted(steps_mjd, [row["mjd"] + 1e-7 for row in rows]).tolist()
    groups: dict[tuple[str, str, int], int] = {}
    table = np.empty(len(rows), TOA)
    for index, (row, step) in enumerate(zip(rows, steps, strict=True)):
        time = Epoch(row["mjd_day"], row["seconds"])
        site = sites[row["site"]]
        time_s = time.seconds_since(zero)
        if site != BARYCENTRE and glitch.position and time.mjd > FIRST_DATE_MJD:
            time_s += delay_s(site, glitch.position, time)
        group = groups.setdefault((row["site"], row["system"], step), len(groups))
        table[index] = (
            time_s,
            row["residual_s"],
            row["error_s"],
            time.mjd,
            time.seconds,
            site.code,
            group,
            row["frequency_hz"],
        )
    return table


def _thinned(toas: Toas) -> Toas:
    """Replace TOAs that are close together by their means, until few enough are left.

    The spans grow with the distance from the glitch, so that its quick decays stay resolved.
    """
    table = toas.table
    time_s = table["time_s"]
    away_s = np.where(toas.after, time_s - toas.gap_s[1], toas.gap_s[0] - time_s)
    e_folds = np.sign(time_s) * np.log(2 + away_s / 600)
    spans_per_e_fold = 10_000.0
    while len(table) > _MOST_TOAS:
        span = np.floor(e_folds * spans_per_e_fold)
        order = np.lexsort((time_s, span, toas.table["group"]))
        edges = np.flatnonzero(
            (np.diff(span[order]) != 0) | (np.diff(toas.table["group"][order]) != 0)
        )
        spans_per_e_fold /= 1.1
        if len(edges) < _MOST_TOAS or spans_per_e_fold < 1:
            means = np.array([_mean_of(toas.table[rows]) for rows in np.split(order, edges + 1)])
            table = means[np.abs(means["time_s"]).argsort()[:_MOST_TOAS]]
    return replace(toas, table=np.sort(table, order="time_s"))


def _mean_of(table: Table) -> Toa:
    """Return one TOA that is the mean of those within an hour of the middle row, less outliers."""
    mean: Toa = table[len(table) // 2].copy()
    table = table[np.abs(table["time_s"] - mean["time_s"]) < _LONGEST_MEAN_S / 2]
    since_s = table["time_s"] - mean["time_s"]
    turn_s = 1 / table["frequency_hz"][-1]
    is_residual = np.isfinite(mean["residual_s"])
    late_s = table["residual_s"] - mean["residual_s"] if is_residual else since_s
    late_s = late_s - turn_s * np.rint(late_s / turn_s)
    slope = np.median(np.diff(late_s) / np.diff(since_s)) if len(table) > 2 else 0.0
    rows = np.column_stack([since_s, late_s - slope * since_s, table["error_s"] ** -2.0])
    _, mean_late_s, _, variance_s2, _ = averaging.fit(rows, 0.0)
    mean["error_s"] = np.sqrt(variance_s2)
    for column in ["residual_s"] if is_residual else ["time_s", "seconds"]:
        mean[column] += mean_late_s
    return mean
