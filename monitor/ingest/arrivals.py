"""Turn residuals and TOAs into verdicts. With no flux no null can show, so none is live."""

import numpy as np

from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import Arrivals, whole_delay_s
from monitor.records.rotations import Verdict, blank_verdicts
from monitor.settings.schema import PulsarSettings


def verdicts_of(arrivals: Arrivals, previous: Verdict | None, pulsar: PulsarSettings) -> Table:
    """Return a verdict for each arrival.

    Single pulses are numbered by their distance from the last, and any other rows one by one.
    """
    pulse, mjd = (
        (previous["pulse"], previous["mjd"]) if previous is not None else (-1, arrivals.mjd[0])
    )
    verdicts = blank_verdicts(len(arrivals.mjd))
    verdicts["mjd"] = arrivals.mjd
    verdicts["residual_s"] = arrivals.residual_s
    verdicts["period_s"] = arrivals.period_s or pulsar.period
    if arrivals.error_s is not None:
        verdicts["arrival_error_s"] = arrivals.error_s
    if (toas := arrivals.toas) is not None:
        delay_s = np.where(toas["dedispersed"], 0.0, whole_delay_s(pulsar.dm, toas["mhz"]))
        arrival_s = toas["remainder_s"] + toas["offset_turns"] * pulsar.period - delay_s
        verdicts["mjd"] += arrival_s / DAY_S
        verdicts["arrival_s"] = arrival_s - (verdicts["mjd"] - arrivals.mjd) * DAY_S
        verdicts["system"] = toas["system"]
        verdicts = verdicts[verdicts["mjd"].argsort(kind="stable")]
    turns = np.rint(np.diff(arrivals.mjd, prepend=mjd) * DAY_S / (arrivals.period_s or np.inf))
    verdicts["pulse"] = pulse + np.cumsum(np.maximum(turns, 1).astype(np.int64))
    verdicts["decided_mjd"] = verdicts["mjd"]
    return verdicts
