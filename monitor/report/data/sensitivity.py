"""The S/N and the scatter at which live time was seen. The store keeps them by hour and band."""

import numpy as np

from monitor.records.arrays import Floats, Table
from monitor.records.dips import BANDS, Sensitivity
from monitor.report.data.time_axes import Stretch
from monitor.store.reader import Results
from monitor.store.schema import LIVE

_TOTALS = ("rotations", "live_s")
BAND = np.dtype([("band", "i8"), *((name, "f8") for name in (*_TOTALS, *Sensitivity._fields))])
"""Some live time in one band of S/N, and the means over it."""
HOUR = np.dtype([*BAND.descr, *((name, "f8") for name in ("from_s", "until_s", "fainter_s"))])
"""One band of an hour. The hour's depths run from `from_s` to `until_s` of live time, of which
`fainter_s` lies in fainter bands."""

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
    """Of dtype HOUR. It is empty if no depth was measured."""
    return np.fromiter((tuple(row.values()) for row in results.rows(_QUERY)), HOUR)


def bands_in(hours: Table, stretches: list[Stretch]) -> Table:
    """Of dtype BAND. A part of an hour is taken to be like the whole."""
    return _by_band(hours, _overlap_s(hours, stretches) / (hours["until_s"] - hours["from_s"]))


def faintest_bands_in(hours: Table, stretches: list[Stretch]) -> Table:
    """The same, but a part of an hour is taken to be its faintest part."""
    shares = (_overlap_s(hours, stretches) - hours["fainter_s"]) / hours["live_s"]
    return _by_band(hours, shares.clip(0, 1))


def mean_of(bands: Table, name: str) -> float:
    return float(np.average(bands[name], weights=bands["rotations"]))


def _overlap_s(hours: Table, stretches: list[Stretch]) -> Floats:
    lengths_s = (
        hours["until_s"].clip(*stretch) - hours["from_s"].clip(*stretch) for stretch in stretches
    )
    return sum(lengths_s, np.zeros(len(hours)))


def _by_band(hours: Table, shares: Floats) -> Table:
    bands = np.zeros(BANDS, BAND)
    bands["band"] = np.arange(BANDS)
    for name in _TOTALS:
        bands[name] = np.bincount(hours["band"], shares * hours[name], BANDS)
    for name in Sensitivity._fields:
        sums = np.bincount(hours["band"], shares * hours["rotations"] * hours[name], BANDS)
        bands[name] = sums / np.maximum(bands["rotations"], 1e-300)
    return bands[bands["rotations"] > 1e-3]
