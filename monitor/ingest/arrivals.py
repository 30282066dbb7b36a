"""A bare table of arrival times, as verdicts. With no flux no null can show, so none is live."""

import numpy as np

from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import Arrivals
from monitor.records.rotations import blank_verdicts


def verdicts_of(arrivals: Arrivals, previous: np.void | None) -> Table:
    """Number the arrivals on from the previous verdict, each by its distance from the last."""
    pulse, mjd = (
        (previous["pulse"], previous["mjd"]) if previous is not None else (-1, arrivals.mjd[0])
    )
    turns = np.rint(np.diff(arrivals.mjd, prepend=mjd) * DAY_S / arrivals.period_s)
    verdicts = blank_verdicts(len(turns))
    verdicts["pulse"] = pulse + np.cumsum(np.maximum(turns, 1).astype(np.int64))
    verdicts["mjd"] = verdicts["decided_mjd"] = arrivals.mjd
    verdicts["period_s"], verdicts["residual_s"] = arrivals.period_s, arrivals.residual_s
    return verdicts
