"""Read the S/N and the scatter at which the live time was seen, by hour and by range of S/N."""

import numpy as np

from monitor.records.arrays import Floats, Table
from monitor.records.dips import SNR_RANGES, Sensitivity
from monitor.report.data.time_axes import Stretch
from monitor.store.reader import Results
from monitor.store.schema import LIVE

_TOTALS = ("rotations", "live_s")
SNR_RANGE = np.dtype([("band", "i8"), *((name, "f8") for name in (*_TOTALS, *Sensitivity._fields))])
"""A row holds some live time in one range of S/N, with the mean sensitivity over that time."""
HOUR = np.dtype([*SNR_RANGE.descr, *((name, "f8") for name in ("from_s", "until_s", "fainter_s"))])
"""A row holds one range of S/N in one hour. The hour's depths were measured from `from_s` to
`until_s` of live time, and `fainter_s` of that time lies in ranges of lower S/N."""

# In the hour in which a store was upgraded, only the last part of the live time has depths.
_QUERY = f"""
WITH ends AS (
    SELECT hour, total(total(nanoseconds)) OVER (ORDER BY hour) AS ns
    FROM tallies WHERE cause = '{LIVE}' GROUP BY hour
)
SELECT band, rotations, nanoseconds / 1e9,
    {", ".join(f"{name} / rotations" for name in Sensitivity._fields)},
    (ns - total(nanoseconds) OVER (PARTITION BY hour)) / 1e9, ns / 1e9,
    (total(nanoseconds) OVER (PARTITION BY hour ORDER BY band DESC) - nanoseconds) / 1e9
FROM sensitivity JOIN ends USING (hour)
"""


def hours_of(results: Results) -> Table:
    """Return a table of dtype HOUR, which is empty if no depth was measured."""
    return np.fromiter((tuple(row.values()) for row in results.rows(_QUERY)), HOUR)


def snr_ranges_in(hours: Table, stretches: list[Stretch]) -> Table:
    """Return the stretches' live time in each range of S/N, as a table of dtype SNR_RANGE.

    A part of an hour is taken to be like the whole hour.
    """
    return _by_snr_range(hours, _overlap_s(hours, stretches) / (hours["until_s"] - hours["from_s"]))


def faintest_snr_ranges_in(hours: Table, stretches: list[Stretch]) -> Table:
    """Return what `snr_ranges_in` does, but take a part of an hour to be its faintest part."""
    shares = (_overlap_s(hours, stretches) - hours["fainter_s"]) / hours["live_s"]
    return _by_snr_range(hours, shares.clip(0, 1))


def mean_of(snr_ranges: Table, name: str) -> float:
    return float(np.average(snr_ranges[name], weights=snr_ranges["rotations"]))


def _overlap_s(hours: Table, stretches: list[Stretch]) -> Floats:
    lengths_s = (
        hours["until_s"].clip(*stretch) - hours["from_s"].clip(*stretch) for stretch in stretches
    )
    return sum(lengths_s, np.zeros(len(hours)))


def _by_snr_range(hours: Table, shares: Floats) -> Table:
    snr_ranges = np.zeros(SNR_RANGES, SNR_RANGE)
    snr_ranges["band"] = np.arange(SNR_RANGES)
    for name in _TOTALS:
        snr_ranges[name] = np.bincount(hours["band"], shares * hours[name], SNR_RANGES)
    for name in Sensitivity._fields:
        sums = np.bincount(hours["band"], shares * hours["rotations"] * hours[name], SNR_RANGES)
        snr_ranges[name] = sums / np.maximum(snr_ranges["rotations"], 1e-300)
    return snr_ranges[snr_ranges["rotations"] > 1e-3]
