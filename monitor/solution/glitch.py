"""Choose which of a store's glitches to solve, and read what the store says of its pulsar."""

from dataclasses import dataclass

from monitor.ephemeris.spin_parameters import frame_for
from monitor.errors import InputError
from monitor.records.alerts import Alert, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.dates import TimeScale
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.sites import BARYCENTRE, GEOCENTRE, Site, site_named
from monitor.records.timing import Frame, Position
from monitor.settings.schema import PulsarSettings
from monitor.store.reader import Results
from monitor.store.solutions import standing_glitches
from monitor.store.timing import search_of
from monitor.timing.barycentre import barycentric_mjd, topocentric_mjd


@dataclass(frozen=True)
class Glitch:
    """A glitch is described here as its alert's last record gave it."""

    alert: Alert
    spin_up: SpinUp
    quiet_mjd: tuple[float, float]
    """No other glitch of the store lies between these dates."""
    pulsar: PulsarSettings
    position: Position | None
    site: Site
    """The data's times hold at this site. The geocentre stands for an unknown telescope."""
    telescope: str
    """`telescope` is the name that people use, and is empty if it is not known."""
    mhz: float | None
    simulated: bool

    @property
    def time_scale(self) -> TimeScale:
        """Return the data's time scale. An alert of format 6 or before always says UTC."""
        return "TDB" if self.site == BARYCENTRE else "UTC"

    def tdb_mjd(self, mjd: float) -> float | None:
        """Convert a time of the data to the barycentre, or return None if that cannot be done."""
        if mjd < FIRST_DATE_MJD:
            return None
        if self.site == BARYCENTRE:
            return mjd
        return barycentric_mjd(self.site, self.position, mjd) if self.position else None

    def utc_mjd(self, tdb_mjd: float) -> float | None:
        """Return when a pulse of this barycentric time reached the telescope, or else the Earth."""
        site = GEOCENTRE if self.site == BARYCENTRE else self.site
        return topocentric_mjd(site, self.position, tdb_mjd) if self.position else None


def glitch_in(results: Results, alert_id: str | None) -> Glitch:
    """Return the glitch of an alert, or the latest glitch. Raise InputError if there is none."""
    standing = standing_glitches(results)
    chosen = [each for each in standing if alert_id in (None, each.id)]
    if not chosen:
        raise InputError(_why_none(results, alert_id, standing))
    alert = chosen[-1]
    assert alert.spin_up
    epoch_mjd = alert.spin_up.epoch_mjd
    others = [gap_of(each.spin_up) for each in standing if each.spin_up and each is not alert]
    since_mjd = max((end for _, end in others if end <= epoch_mjd), default=-1.0)
    until_mjd = min((start for start, _ in others if start >= epoch_mjd), default=1e9)

    settings = results.last_run()["settings"]
    pulsar = PulsarSettings(**settings["pulsar"])
    query = "SELECT * FROM toas ORDER BY abs(mjd - ?) LIMIT 1"
    toa = next(results.rows(query, epoch_mjd), {})
    position = frame_for(pulsar, Frame(), epoch_mjd).position or pulsar.position
    if toa.get("ra_deg") is not None:  # Before format 7 a TOA did not keep its position.
        position = toa["ra_deg"], toa["dec_deg"]
    usual_site = BARYCENTRE if toa.get("reference") == "residuals" else GEOCENTRE
    site = site_named(toa.get("site") or pulsar.site) or usual_site
    return Glitch(
        alert,
        alert.spin_up,
        (since_mjd, until_mjd),
        pulsar,
        position,
        site,
        settings.get("notify", {}).get("telescope") or "",
        toa.get("mhz"),
        results.is_simulated,
    )


def gap_of(spin_up: SpinUp) -> tuple[float, float]:
    """Return the MJDs between which a glitch surely lies. A TOA there could be on either side."""
    if spin_up.gap_start_mjd is not None and spin_up.gap_end_mjd is not None:
        return spin_up.gap_start_mjd, spin_up.gap_end_mjd
    # A stored TOA is the mean of up to a minute.
    reach_days = (3 * spin_up.epoch_error_s + 30) / DAY_S
    return spin_up.epoch_mjd - reach_days, spin_up.epoch_mjd + reach_days


def _why_none(results: Results, alert_id: str | None, standing: list[Alert]) -> str:
    if standing:
        names = ", ".join(each.id for each in standing)
        return f"no glitch alert {alert_id} stands; choose among {names}"
    if any(alert.spin_up for alert in results.alerts()):
        return "there is no glitch to solve: every glitch alert was retracted"
    search = search_of(results)
    if not search.limit:
        return f"there is no glitch to solve, as none was tested: {search.why_untested}"
    seen = f"one of delta nu / nu = {search.limit:.1e} would typically have been seen"
    return f"there is no glitch to solve; {seen}. {search.blind_note}".removesuffix(". ")
