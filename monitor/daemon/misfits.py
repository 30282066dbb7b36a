"""Signs that a stream is not of the pulsar that the settings name, or not of now."""

from monitor.alert.wording import duration, utc
from monitor.ephemeris.source import Ephemeris
from monitor.ingest.stage import Latest
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.settings.schema import SAME_PERIOD, PulsarSettings

# The tracking follows 2e-4, and the Earth's motion adds up to 5e-5 at Vela.
_STALE_PERIOD = 3e-4
# A backend that hands over files may well be some minutes behind.
_STALE_DATA_S = 900.0


def misfits_of(
    pulsar: PulsarSettings, latest: Latest, lag_s: float, ephemeris: Ephemeris | None
) -> dict[str, str]:
    """A sentence under each of `period`, `date` and `ephemeris` that does not fit."""
    found = {"period": _period(pulsar, latest, bool(ephemeris)), "date": _date(latest.mjd, lag_s)}
    if ephemeris and not (ephemeris.model or ephemeris.spin.covers(Epoch.from_mjd(latest.mjd))):
        found["ephemeris"] = f"The ephemeris ({ephemeris.span}) does not cover the stream's date."
    return {kind: sentence for kind, sentence in found.items() if sentence}


def _period(pulsar: PulsarSettings, latest: Latest, has_ephemeris: bool) -> str:
    has = f"The stream is folded at {latest.period_s * 1e3:.6g} ms"
    known_s = pulsar.known_period_s(latest.mjd)
    off = abs(latest.period_s / known_s - 1) if known_s and latest.mjd > FIRST_DATE_MJD else 0.0
    if known_s and _STALE_PERIOD < off <= SAME_PERIOD:
        return (
            f"{has}, but on its date, {utc(latest.mjd)[:10]}, that of {pulsar.name} is "
            f"{known_s * 1e3:.5g} ms. Check the date, and the period of the backend or of "
            "pulsar.period."
        )
    expected_s = known_s or (latest.period_s if has_ephemeris else pulsar.period)
    if abs(latest.period_s / expected_s - 1) > SAME_PERIOD:
        return (
            f"{has}, but the period of {pulsar.name} is {expected_s * 1e3:.4g} ms. If this is "
            "another pulsar, alerts give the wrong name and position. Check the source, "
            "pulsar.name and pulsar.period."
        )
    return ""


def _date(mjd: float, lag_s: float) -> str:
    if mjd <= FIRST_DATE_MJD:
        return (
            "The stream has no date, so alerts can give none. Check the time that the sender gives."
        )
    if abs(lag_s) > _STALE_DATA_S:
        side = "behind" if lag_s > 0 else "ahead of"
        return (
            f"The stream's time is {duration(abs(lag_s))} {side} this host's clock. "
            "Either a clock is wrong, or this is not happening now."
        )
    return ""
