"""Streams of verdicts, as the pipeline would give them."""

import numpy as np

from monitor.alert.stage import Alerter
from monitor.records.arrays import DAY_S
from monitor.records.rotations import VERDICT, Status
from monitor.settings.alerts import AlertSettings

PERIOD_S = 0.08938955
START_MJD = 57734.46
YEAR_S = 365.25 * DAY_S
QUIET_WEEK = {"events": 0, "live_seconds": 7 * DAY_S}


def alerter(**settings):
    return Alerter(AlertSettings(**settings))


def seconds(mjd):
    return (mjd - START_MJD) * DAY_S


def rotations(pulses, period_s=PERIOD_S):
    """Usual pulses with these numbers, and no arrival times."""
    rows = np.zeros(len(pulses), VERDICT)
    rows["pulse"], rows["period_s"], rows["live_ns"] = pulses, period_s, round(period_s * 1e9)
    rows["mjd"] = START_MJD + rows["pulse"] * (period_s / DAY_S)
    rows["decided_mjd"] = rows["mjd"] + 1 / DAY_S
    rows["residual_s"] = np.nan
    return rows


def with_nulls(length_s, nulls_s):
    rows = rotations(np.arange(round(length_s / PERIOD_S)))
    rows["status"][pulse_at(nulls_s)] = Status.QUASI_NULL
    return rows


def pulse_at(times_s):
    return np.round(np.asarray(times_s) / PERIOD_S).astype(int)


def only_nulls(times_s):
    """Each row is an event, and carries the live time since the one before."""
    rows = rotations(np.unique(pulse_at(times_s)))
    rows["live_ns"] *= np.diff(rows["pulse"], prepend=-1)
    rows["status"] = Status.FULL_NULL
    return rows
