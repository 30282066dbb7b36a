"""Count a store's faint pulses as the alerter does, with each run of adjacent ones as one."""

import numpy as np

from monitor.records.arrays import Table
from monitor.records.dips import RARITIES, SNR_RANGES, Sensitivity, first_of_each_run, snr_range_of
from monitor.settings.alerts import DipCounts
from monitor.store.reader import Results


def dip_runs(dips: Table) -> list[Table]:
    """Return, for each rung of the ladder, the first dip of each run that reaches it."""
    return [first_of_each_run(dips[dips["rarity"] <= rarity]) for rarity in RARITIES]


def counts_by_snr_range(results: Results) -> list[DipCounts]:
    """Return the live time and the counts of faint pulses in each range of S/N.

    Time that was stored by a release that measured no depths is left out.
    """
    by_rung = [
        np.bincount(snr_range_of(runs["usual_snr"]), minlength=SNR_RANGES)
        for runs in dip_runs(results.dips())
    ]
    runs = results.event_runs()
    broad_pulses = results.events(broad=True)
    events = snr_range_of(runs["usual_snr"][runs["rarity"] > 0])
    broad = snr_range_of(broad_pulses["usual_snr"][broad_pulses["rarity"] >= 0])
    query = (
        "SELECT band, total(nanoseconds) / 1e9 AS live_s, total(usual_snr) / sum(rotations) AS snr"
        " FROM sensitivity GROUP BY band"
    )
    return [
        DipCounts(
            usual_snr=row["snr"],
            live_seconds=row["live_s"],
            events=int((events == row["band"]).sum()),
            broad=int((broad == row["band"]).sum()),
            counts=tuple(int(counts[row["band"]]) for counts in by_rung),
        )
        for row in results.rows(query)
    ]


def sensitivity_of(results: Results) -> Sensitivity | None:
    """Return the mean sensitivity over the live time, or None if no depth was measured."""
    means = ", ".join(f"sum({name}) / sum(rotations) AS {name}" for name in Sensitivity._fields)
    [row] = results.rows(f"SELECT {means} FROM sensitivity")
    return Sensitivity(**row) if row["usual_snr"] else None
