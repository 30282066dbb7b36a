"""Work out from the stored TOAs how well they were tested for a glitch."""

from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import TimeScale, duration
from monitor.records.sites import BARYCENTRE
from monitor.records.timing import COMPARABLE_S, NO_SITE
from monitor.store.reader import Results
from monitor.timing.aliases import blind_spacing
from monitor.timing.upper_limit import LOOK_TOAS

# The cadence is measured from this many of the latest TOAs.
_CADENCE_TOAS = 2000


@dataclass(frozen=True)
class Search:
    """A search says how well the stored TOAs were tested for a glitch."""

    toas: int
    limit: float | None
    """This is the median, over the TOAs, of the least delta nu / nu that would have been seen."""
    uncompared_gaps: int
    phase_steps: int
    usual_gap_s: float
    """This is the median time from one TOA to the next."""
    blind_spacing: float | None
    """The cadence hides a glitch whose delta nu / nu is close to a multiple of this."""

    @property
    def why_untested(self) -> str:
        """Say why there is no limit, as a clause."""
        is_enough = self.toas - self.uncompared_gaps > LOOK_TOAS + 1
        if is_enough and self.usual_gap_s > OBSERVATION_GAP_S:
            return (
                f"the turns could not be counted between TOAs {duration(self.usual_gap_s)} apart; "
                "that needs closer TOAs, or a better .par file as pulsar.ephemeris"
            )
        return "that takes five minutes of pulses, or five TOAs"

    @property
    def blind_note(self) -> str:
        if not (self.limit and self.blind_spacing):
            return ""
        return (
            "The visits are so regular that a glitch is hidden if its size is close to a multiple "
            f"of {self.blind_spacing:.2e}."
        )

    @property
    def gaps_note(self) -> str:
        gaps = f"{self.uncompared_gaps:,} gap{'s were' if self.uncompared_gaps > 1 else ' was'}"
        return f"{gaps} not tested. {NO_SITE}" if self.uncompared_gaps else ""


def search_of(results: Results) -> Search:
    [counts] = results.rows(
        "SELECT count(*) AS toas, count(glitch_limit) AS tested,"
        " (SELECT count(*) FROM phase_steps) AS steps FROM toas"
    )
    query = "SELECT glitch_limit FROM toas WHERE glitch_limit NOT NULL ORDER BY 1 LIMIT 1 OFFSET ?"
    median = next(results.rows(query, counts["tested"] // 2), {}).get("glitch_limit")
    [gaps] = results.rows(
        "SELECT count(*) AS n FROM toas AS a JOIN toas AS b ON b.number = a.number + 1"
        " WHERE b.mjd - a.mjd > ? AND 'telescope' IN (a.reference, b.reference)",
        COMPARABLE_S / DAY_S,
    )
    return Search(counts["toas"], median, gaps["n"], counts["steps"], *cadence_of(results))


def cadence_of(results: Results) -> tuple[float, float | None]:
    """Return a Search's `usual_gap_s` and `blind_spacing`."""
    query = "SELECT mjd, error_s, frequency_hz FROM toas ORDER BY number DESC LIMIT ?"
    rows = sorted(tuple(row.values()) for row in results.rows(query, _CADENCE_TOAS))
    if len(rows) <= LOOK_TOAS:
        return 0.0, None
    mjd, error_s, frequency_hz = np.array(rows).T
    spacing = blind_spacing(mjd * DAY_S, float(np.median(error_s)), 1 / frequency_hz[-1])
    return float(np.median(np.diff(mjd))) * DAY_S, spacing


def time_scale_of(results: Results) -> TimeScale:
    """Return the time scale, UTC or TDB, of the store's latest times."""
    latest = next(results.rows("SELECT site FROM toas ORDER BY number DESC LIMIT 1"), {})
    return "TDB" if latest.get("site") == BARYCENTRE.code and not results.is_network else "UTC"
