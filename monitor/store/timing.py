"""What the stored TOAs say: the pulsar's frequency against time, and what could have been seen."""

from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import DAY_S, Floats
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import TimeScale, duration
from monitor.records.sites import BARYCENTRE
from monitor.records.sources import SAME_SOURCE
from monitor.records.timing import COMPARABLE_S, NO_SITE, Reference
from monitor.store.reader import Results
from monitor.timing.aliases import blind_spacing
from monitor.timing.upper_limit import LOOK_TOAS

# The cadence is judged by this many of the latest TOAs.
_CADENCE_TOAS = 2000
# The first frequencies of a model are far less sure than the rest, and would set a plot's scale.
_ROUGH = 30.0
_REFERENCES = {
    "barycentre": "at the barycentre",
    "telescope": "at the telescope, with the Earth's motion in it",
    "residuals": "beside that of the residuals' own model",
}


@dataclass(frozen=True)
class Search:
    """The search for a glitch."""

    toas: int
    limit: float | None
    """The median, over the TOAs, of the least delta nu / nu that would have been seen."""
    uncompared_gaps: int
    phase_steps: int
    usual_gap_s: float
    """The median time from one TOA to the next."""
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


@dataclass(frozen=True)
class Track:
    """The frequency, less a steady spin-down from the first point."""

    mjd: Floats
    delta_nu_over_nu: Floats
    error: Floats
    reference: Reference
    latest_hz: float
    derivative_hz_s: float
    """That which was taken out."""

    @property
    def where(self) -> str:
        return _REFERENCES[self.reference]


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
    """Return what the store's latest times are."""
    latest = next(results.rows("SELECT site FROM toas ORDER BY number DESC LIMIT 1"), {})
    return "TDB" if latest.get("site") == BARYCENTRE.code else "UTC"


def track_of(results: Results, most_points: int, latest_toas: int | None = None) -> Track | None:
    """Of TOAs spread evenly through all, or the latest. Those of another reference are left out."""
    latest = next(results.rows("SELECT * FROM toas ORDER BY number DESC LIMIT 1"), None)
    if not latest:
        return None
    last = latest["number"]
    numbers = np.linspace(last, max(last - (latest_toas or last), 0) + 1, most_points).round()
    rows = results.rows(
        "SELECT mjd, frequency_hz, frequency_error_hz, frequency_derivative_hz_s FROM toas"
        " WHERE number IN (SELECT value FROM json_each(?)) AND reference = ? ORDER BY mjd",
        str(numbers.astype(int).tolist()),
        latest["reference"],
    )
    table = np.array([[*row.values()] for row in rows])
    # An earlier release's model may have been spoiled, or of another pulsar.
    table = table[np.abs(table[:, 1] / latest["frequency_hz"] - 1) < SAME_SOURCE]
    mjd, frequency_hz, error_hz, derivatives = table[
        table[:, 2] <= _ROUGH * np.median(table[:, 2])
    ].T
    derivative_hz_s = 0.0 if latest["reference"] == "telescope" else float(np.median(derivatives))
    change_hz = frequency_hz - derivative_hz_s * (mjd - mjd[0]) * DAY_S
    change_hz -= np.median(change_hz[: 1 + len(mjd) // 10])
    now_hz = latest["frequency_hz"]
    return Track(
        mjd, change_hz / now_hz, error_hz / now_hz, latest["reference"], now_hz, derivative_hz_s
    )
