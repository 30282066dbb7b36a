"""Work out how much of the time the pulsar was watched, and the chance of catching a glitch live.

A glitch is as likely at one time of day as at another, so that chance is the live time's share of
all time. The share is taken over whole days, as one night alone would promise far too much.
"""

import functools
import json
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.ephemeris.horizon import Passes, is_on_the_ground, passes_over
from monitor.records.arrays import DAY_S, Table
from monitor.records.dates import mjd_of_iso, utc
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.sites import Site, site_named
from monitor.records.timing import Frame, Position
from monitor.settings.schema import PulsarSettings
from monitor.store.reader import Results
from monitor.store.schema import BETWEEN, LIVE, MISSING, NO_FLUX
from monitor.store.set_aside import REASONS

RECENT_DAYS = 7
"""A daemon's coverage is of this many days, which hold one turn of a weekly schedule."""

_HOUR = np.dtype([(name, "f8") for name in ("mjd", "data_days", "live_days", "toa_days")])
_HOUR_DAYS = 1 / 24
# Barycentric times are up to 8 minutes from the site's, and a dish may track a little too low.
_MOST_WATCHED_WHILE_DOWN = 0.2
# `site_named` warns of a disputed code. The cache keeps it from warning each time the page asks.
_site_named = functools.lru_cache(site_named)


@dataclass(frozen=True)
class Coverage:
    """Coverage says how well a span of time was watched. A value that cannot be known is None."""

    start_mjd: float
    end_mjd: float
    all_hours: float
    watched_hours: float
    """This is the live time, in which a null could have been seen."""
    up_hours: float | None
    """The pulsar was above the dish's elevation limit for this long."""
    watched_up_hours: float | None
    """The pulsar was up for this much of `watched_hours`. With the right site, that is all of it.
    """
    catch_chance: float | None
    """This is the chance that the next glitch comes in live time. It is None in a daemon's first
    day, and for arrival times alone."""
    is_up: bool | None
    """This is true if the pulsar is up now. It and the next two fields are None for an archive."""
    next_rising_mjd: float | None
    next_setting_mjd: float | None
    sentences: tuple[str, ...]
    """These sentences give the hours, then the chance, and then any doubt or missing setting."""


class _Span(NamedTuple):
    start_mjd: float
    days: float
    words: str


def coverage_of(results: Results, pulsar: PulsarSettings, now_mjd: float | None) -> Coverage:
    """Return the coverage of the last days up to `now_mjd`, or with None of the data's own span.

    The data's own span also serves in the first week of a store whose data is all of another time,
    as when an old recording is sent to a daemon.
    """
    span = _recent_span(results, now_mjd) if now_mjd else None
    if span:
        hours = _hours(results, span.start_mjd, span.start_mjd + span.days)
        if span.days >= 1:  # The span begins within an hour, whose live time is spread evenly.
            inside = (hours["mjd"] - span.start_mjd) / _HOUR_DAYS + 1
            hours["live_days"] *= inside.clip(0, 1)
    else:
        hours = _hours(results, FIRST_DATE_MJD)
        hours = hours if len(hours) else _hours(results)
        span = _own_span(hours)
    end_mjd = span.start_mjd + span.days
    live_days = hours["live_days"]
    watched_hours = 24 * float(live_days.sum())
    has_flux = not len(hours) or hours["toa_days"].sum() < 0.999 * hours["data_days"].sum()

    site, position = _site_and_position(results, pulsar)
    passes_around = functools.partial(passes_over, site, position, pulsar.min_elevation_deg)
    passes = passes_around(end_mjd) if span.start_mjd > FIRST_DATE_MJD else None
    up_hours = watched_up_hours = None
    if passes:
        up_hours = 24 * float(passes.days_up(span.start_mjd, end_mjd))
        up_days = passes.days_up(hours["mjd"], hours["mjd"] + _HOUR_DAYS)
        watched_up_hours = min(24 * float(np.minimum(live_days, up_days).sum()), up_hours)
    chance = min(watched_hours / (24 * span.days), 1.0) if has_flux and span.days >= 1 else None

    if has_flux:
        sentences = [
            _hours_sentence(pulsar, span, watched_hours, up_hours, watched_up_hours),
            _chance_sentence(chance),
        ]
    else:
        sentences = ["Arrival times alone hold no live time, so no glitch is seen pulse by pulse."]
    if watched_up_hours is not None:
        sentences += _doubts(pulsar, watched_hours, watched_up_hours)
    elif (has_flux or now_mjd) and not results.is_network:
        sentences.append(_what_is_missing(pulsar, site, position))

    is_up = rising_mjd = setting_mjd = None
    if now_mjd and (today := passes_around(now_mjd)):
        is_up = today.is_up(now_mjd)
        rising_mjd = today.next_rising(now_mjd)
        setting_mjd = today.next_setting(now_mjd)
        sentences.append(_sky_sentence(pulsar, today, now_mjd))
    return Coverage(
        start_mjd=span.start_mjd,
        end_mjd=end_mjd,
        all_hours=24 * span.days,
        watched_hours=watched_hours,
        up_hours=up_hours,
        watched_up_hours=watched_up_hours,
        catch_chance=chance,
        is_up=is_up,
        next_rising_mjd=rising_mjd,
        next_setting_mjd=setting_mjd,
        sentences=tuple(sentences),
    )


def stored_pulsar(results: Results) -> PulsarSettings:
    """Return the last run's settings for the pulsar's name, period, position and horizon."""
    stored = results.last_run()["settings"]["pulsar"]
    names = {"name", "period", "site", "ra", "dec", "min_elevation_deg"} & stored.keys()
    return PulsarSettings.model_construct(**{name: stored[name] for name in names})


def _hours(results: Results, start_mjd: float = -1e9, end_mjd: float = 1e9) -> Table:
    """Return the hours that overlap a span and hold data of the pulsar, with dtype _HOUR."""
    rows = results.rows(
        "SELECT hour / 24.0, total(nanoseconds) / ?1, total(nanoseconds * (cause = ?2)) / ?1,"
        " total(nanoseconds * (cause = ?3)) / ?1 FROM tallies WHERE hour BETWEEN ?4 AND ?5"
        " AND cause NOT IN (SELECT value FROM json_each(?6)) GROUP BY hour ORDER BY hour",
        DAY_S * 1e9,
        LIVE,
        NO_FLUX,
        math.floor(24 * start_mjd),
        math.floor(24 * end_mjd),
        json.dumps([MISSING, BETWEEN, *REASONS]),
    )
    return np.array([tuple(row.values()) for row in rows], _HOUR)


def _recent_span(results: Results, now_mjd: float) -> _Span | None:
    """Return the last whole days of the store's life, or None if its data is of another time."""
    runs = results.rows("SELECT started_utc FROM runs ORDER BY number LIMIT 1")
    began_mjd = min([now_mjd, *(mjd_of_iso(run["started_utc"]) for run in runs)])
    # A backend may hand over what it recorded a little before the monitor was first started.
    lately = _hours(results, now_mjd - 2 * RECENT_DAYS, now_mjd)
    if len(lately):
        began_mjd = min(began_mjd, _first_mjd(lately))
    elif now_mjd - began_mjd < RECENT_DAYS and len(_hours(results)):
        return None
    days = min(math.floor(now_mjd - began_mjd), RECENT_DAYS)
    if not days:
        return _Span(began_mjd, now_mjd - began_mjd, "the time since the monitor began")
    return _Span(now_mjd - days, days, f"the last {days} days" if days > 1 else "the last day")


def _own_span(hours: Table) -> _Span:
    """Return the whole days from the start of the data that hold all of it."""
    if not len(hours):
        return _Span(0.0, 1, "one day")
    start_mjd = _first_mjd(hours)
    held_days = hours["mjd"][-1] + hours["data_days"][-1] - start_mjd
    # Each visit is followed by a gap, so the last is given a usual one.
    steps = np.diff(hours["mjd"])
    gaps = steps[steps > 1.5 * _HOUR_DAYS]
    gap_days = min(float(np.median(gaps)), RECENT_DAYS) if len(gaps) else 0.0
    days = max(round(held_days + gap_days), math.ceil(held_days - _HOUR_DAYS), 1)
    since = f" from {utc(start_mjd)[:10]}" if start_mjd > FIRST_DATE_MJD else ""
    return _Span(start_mjd, days, f"the {days:,} days{since}" if days > 1 else f"one day{since}")


def _first_mjd(hours: Table) -> float:
    """Return when the data began. Data that goes on into the next hour is at the end of its own."""
    first = hours[0]
    goes_on = len(hours) > 1 and hours["mjd"][1] - first["mjd"] < 1.5 * _HOUR_DAYS
    return float(first["mjd"] + (max(_HOUR_DAYS - first["data_days"], 0) if goes_on else 0))


def _site_and_position(
    results: Results, pulsar: PulsarSettings
) -> tuple[Site | None, Position | None]:
    """Return the site and the pulsar's position from the settings, or else from the latest TOA."""
    if results.is_network:  # A network has no single horizon.
        return None, None
    query = "SELECT site, ra_deg, dec_deg FROM toas ORDER BY number DESC LIMIT 1"
    toa = next(results.rows(query), {})
    site = _site_named(pulsar.site or toa.get("site", ""))
    if pulsar.ra is not None:
        return site, pulsar.position
    if toa.get("ra_deg") is not None:
        return site, (toa["ra_deg"], toa["dec_deg"])
    return site, pulsar.frame(Frame()).position


def _hours_sentence(
    pulsar: PulsarSettings,
    span: _Span,
    watched_hours: float,
    up_hours: float | None,
    watched_up_hours: float | None,
) -> str:
    of_all = f"{_share(watched_hours, 24 * span.days)} of all {_length(24 * span.days)}"
    of_up = ""
    if up_hours and watched_up_hours is not None:
        share = _share(watched_up_hours, up_hours)
        of_up = f"{share} of the {_length(up_hours)} that it was {_up(pulsar)}, and "
    watched = f"{pulsar.name} was watched for {_length(watched_hours)}"
    return f"In {span.words}, {watched}: {of_up}{of_all}."


def _chance_sentence(chance: float | None) -> str:
    if chance is None:
        return "The chance of catching the next glitch live is given after a whole day."
    return f"At that rate, the chance of catching the next glitch live is {_share(chance, 1)}."


def _doubts(pulsar: PulsarSettings, watched_hours: float, watched_up_hours: float) -> list[str]:
    down_hours = watched_hours - watched_up_hours
    if down_hours <= _MOST_WATCHED_WHILE_DOWN * watched_hours:
        return []
    return [
        f"For {_length(down_hours)} of that watch it should not have been {_up(pulsar)}; "
        "check the date, pulsar.site and pulsar.min_elevation_deg."
    ]


def _what_is_missing(pulsar: PulsarSettings, site: Site | None, position: Position | None) -> str:
    unknown = f"The hours that {pulsar.name} was up are unknown"
    if site and not is_on_the_ground(site):
        return f"{unknown}, as the times refer to no place on the ground."
    if site and position:
        return f"{unknown}, as the data has no date."
    needed = {"pulsar.site": site, "pulsar.ra and pulsar.dec": position}
    return f"{unknown}; set {', '.join(name for name in needed if not needed[name])}."


def _sky_sentence(pulsar: PulsarSettings, passes: Passes, now_mjd: float) -> str:
    rising_mjd = passes.next_rising(now_mjd)
    setting_mjd = passes.next_setting(now_mjd)
    if rising_mjd is None or setting_mjd is None:
        how_often = "always" if passes.is_up(now_mjd) else "never"
        return f"{pulsar.name} is {how_often} {_up(pulsar)} at this site."
    rises = f"rises at {utc(rising_mjd)[:-3]} UTC"
    if passes.is_up(now_mjd):
        return f"{pulsar.name} is up until {utc(setting_mjd)[:-3]} UTC, and next {rises}."
    return f"{pulsar.name} is not {_up(pulsar)} now, and next {rises}."


def _up(pulsar: PulsarSettings) -> str:
    return f"above {pulsar.min_elevation_deg:g} degrees" if pulsar.min_elevation_deg else "up"


def _length(hours: float) -> str:
    if hours >= 2:
        return f"{hours:,.{0 if hours >= 20 else 1}f} hours"
    return f"{60 * hours:.0f} minutes" if hours >= 2 / 60 else f"{3600 * hours:.0f} s"


def _share(part: float, whole: float) -> str:
    share = min(part / whole, 1) if whole else 0
    if 0 < share < 0.001:
        return "under 0.1%"
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"
