"""Put an alert into words for someone who has just been woken."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, YEAR_S
from monitor.records.dates import duration, utc, when
from monitor.records.epoch import FIRST_DATE_MJD

# False alarms have been counted down to this rate, so none rarer is put into words.
_LEAST_MEASURED_HZ = 1 / YEAR_S

INDEPENDENCE = "That assumes that broad pulses and nulls come independently."
_CLOCK_STEP = {
    True: "A clock step has been ruled out.",
    False: "A clock step has not been ruled out yet.",
    None: "",
}
# An epoch that is anywhere in a gap has an error of 0.29 of it.
_NARROWED = 0.2
_MOST_ALIASES_LISTED = 5

Which = Literal["last", "most deeply", "last event"]


def undated(summary: str) -> str:
    """Return a summary without the dates that releases before format 4 counted from MJD 0."""

    def seconds(match: re.Match[str]) -> str:
        return f"{(np.datetime64(match[1]) - np.datetime64(utc(0))).astype(int):,} s"

    return re.sub(r"(18\d\d-[01]\d-[0-3]\d \d\d:\d\d:\d\d) UTC", seconds, summary)


def listed(names: Sequence[str]) -> str:
    """Return some names as in `a, b and c`."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def interval(far_hz: float) -> str:
    """Return, in words, the least mean time between such false alarms."""
    return "a year" if far_hz < _LEAST_MEASURED_HZ else duration(1 / far_hz)


def rarity(far_hz: float) -> str:
    if far_hz < _LEAST_MEASURED_HZ:
        return "By chance, this is rarer than once a year."
    return f"Chance would do this at most once in {interval(far_hz)}."


def flicker(count: int, flux_ratio: float, span_s: float, mjd: float, which: Which | None) -> str:
    """Return the sentences on a burst, which give the time of one pulse and say `which` it is.

    `flux_ratio` is that of the shallowest pulse, or 0 if all are events.
    """
    what = "vanished or nearly vanished"
    if flux_ratio:
        what = f"dimmed to {max(flux_ratio, 0.01):.0%} of its usual flux or less"
    times = "once" if count == 1 else f"{count:,} times in {duration(span_s)}"
    if which is None:
        return f"The pulse {what} {times}."
    if which == "last event":
        return f"The pulse {what} {times}. The last event was at {when(mjd)}."
    if count == 1:
        return f"The pulse {what} at {when(mjd)}."
    return f"The pulse {what} {times}, {which} at {when(mjd)}."


def pair(mjd: float) -> str:
    return f"The null at {when(mjd)} came right after a broad pulse, as before the 2016 glitch."


def depolarised(
    side: str, mjd: float, fraction: float, usual: float, count: int, pairs: int
) -> str:
    """Return the sentences on the pulses beside a null, whose fall `count` pairs have matched."""
    return (
        f"Just {side} the null at {when(mjd)}, the pulses were {fraction:.0%} linearly polarised, "
        f"against a usual {usual:.0%}. "
        f"Such a fall was seen in {count or 'none'} of the {pairs:,} earlier pairs of pulses."
    )


def glitch(spin_up: SpinUp, far_hz: float, doubt: str = "") -> str:
    size = f"{spin_up.delta_nu_over_nu:.2e} +/- {spin_up.delta_nu_over_nu_error:.1e}"
    sentences = [f"The pulsar spun up {epoch(spin_up)}, by delta nu / nu = {size}."]
    sentences += [remarks(spin_up), rarity(far_hz), _CLOCK_STEP[spin_up.clock_step_ruled_out]]
    return " ".join(filter(None, [*sentences, doubt]))


def remarks(spin_up: SpinUp) -> str:
    """Return the sentences, if any, on a glitch's aliases and on its exact epoch."""
    sentences = [other_sizes(spin_up.aliases), _narrowed(spin_up), _at_barycentre(spin_up)]
    return " ".join(filter(None, sentences))


def other_sizes(aliases: tuple[float, ...]) -> str:
    """Return the sentences that name a size's aliases, or nothing if it has none."""
    if not aliases:
        return ""
    sizes = " or ".join(f"{alias:.2e}" for alias in aliases)
    if len(aliases) > _MOST_ALIASES_LISTED:
        sizes = f"any of {len(aliases)} other sizes from {aliases[0]:.2e} to {aliases[-1]:.2e}"
    return (
        f"The turns cannot be counted yet, so it may instead be {sizes}. "
        "Two TOAs that are an hour or more apart in one visit would decide."
    )


def epoch(spin_up: SpinUp) -> str:
    first, last = spin_up.gap_start_mjd, spin_up.gap_end_mjd
    if first is None or last is None:
        return _likeliest_epoch(spin_up)
    dates = f" (MJD {first:.4f} to {last:.4f})" if first > FIRST_DATE_MJD else ""
    return f"unseen, between {when(first)} and {when(last)}{dates}"


def _at_barycentre(spin_up: SpinUp) -> str:
    if spin_up.epoch_tdb_mjd in (None, spin_up.epoch_mjd):
        return ""
    error = duration(spin_up.epoch_error_s)
    return f"At the barycentre, the epoch is MJD {spin_up.epoch_tdb_mjd:.5f} TDB +/- {error}."


def _narrowed(spin_up: SpinUp) -> str:
    """Return a sentence on the epoch, if the phase places it better than the gap does."""
    gap_s = ((spin_up.gap_end_mjd or 0) - (spin_up.gap_start_mjd or 0)) * DAY_S
    if spin_up.epoch_error_s > _NARROWED * gap_s:
        return ""
    return f"If the clock held, its phase puts that {_likeliest_epoch(spin_up)}."


def _likeliest_epoch(spin_up: SpinUp) -> str:
    date = f"MJD {spin_up.epoch_mjd:.5f} " if spin_up.epoch_mjd > FIRST_DATE_MJD else ""
    return f"at {when(spin_up.epoch_mjd)} ({date}+/- {duration(spin_up.epoch_error_s)})"
