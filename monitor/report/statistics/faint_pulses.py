"""Gather what is known of how faint a store's pulses were, and count the dips at each rung."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.alert.background import Background, Conditions, empty_tally
from monitor.records.arrays import Table
from monitor.records.dips import RARITIES, Sensitivity
from monitor.report.data.sensitivity import mean_of, snr_ranges_in
from monitor.report.statistics.energy import Energies, energies_of, ratio_at
from monitor.report.statistics.nulling import Nulling, nulling_of
from monitor.settings.alerts import BackgroundSettings
from monitor.store.counts import dip_runs, sensitivity_of
from monitor.store.reader import Results
from monitor.vetoes.rules import Veto

DEPTH_TOLERANCE = 0.03
"""A tail is called heavier than the model's only if depths that were overstated by this share would
not explain it. That is because the scatter is learned, and the model's tail is approximate."""


@dataclass(frozen=True)
class Rung:
    """A rung's count of dips is set beside what the model and the background expect."""

    rarity: float
    flux_ratio: float
    """The rung lies at this ratio at the mean S/N. It is 0 if even no flux is not so rare."""
    dips: int
    """This many dips reached the rung. Adjacent ones count as one."""
    model: float
    p_model: float
    """This is the chance of so many dips or more. Like `p_background`, it allows for every rung
    being tried."""
    background: float | None
    """The background expects this many dips. It is None if the settings do not cover this depth."""
    p_background: float | None


@dataclass(frozen=True)
class Depths:
    live_s: float
    """The depths were measured over this much live time."""
    sensitivity: Sensitivity
    dips_only_share: float
    """For this share of that time, no pulse could have been an event."""
    energies: Energies | None
    dips: int
    """This counts every dip, including adjacent ones."""
    rungs: list[Rung]
    nulling: Nulling
    lost_rotations: int
    """This many rotations were vetoed as lost signal, as a long null would be."""


def depths_of(
    results: Results, dips: Table, hours: Table, kept_from_s: float, background: BackgroundSettings
) -> Depths | None:
    """Return the statistics of the faint pulses, or None if no depth was measured.

    `kept_from_s` is the live time before the rotations that the store still has.
    """
    if (sensitivity := sensitivity_of(results)) is None:
        return None
    snr_ranges = snr_ranges_in(hours, [(0, np.inf)])
    query = (
        "SELECT total(rotations) AS n FROM tallies"
        " WHERE cause = ? AND hour IN (SELECT hour FROM sensitivity)"
    )
    weak, lost = (
        round(next(results.rows(query, veto.reason))["n"])
        for veto in (Veto.WEAK_PULSE, Veto.SIGNAL_LOST)
    )
    return Depths(
        live_s=float(snr_ranges["live_s"].sum()),
        sensitivity=sensitivity,
        dips_only_share=float(np.average(hours["event_ratio"] == 0, weights=hours["live_s"])),
        energies=energies_of(results, snr_ranges_in(hours, [(kept_from_s, np.inf)])),
        dips=len(dips),
        rungs=_rungs_of(dips, snr_ranges, background),
        nulling=nulling_of(dips, snr_ranges, round(snr_ranges["rotations"].sum()) + weak),
        lost_rotations=lost,
    )


def _rungs_of(dips: Table, snr_ranges: Table, settings: BackgroundSettings) -> list[Rung]:
    rotations = float(snr_ranges["rotations"].sum())
    background = Background(settings)
    typical = mean_of(snr_ranges, "usual_snr"), mean_of(snr_ranges, "ln_scatter")
    rungs = []
    for index, (rarity, runs) in enumerate(zip(RARITIES, dip_runs(dips), strict=True)):
        count = len(runs)
        most = rotations * special.ndtr(special.ndtri(rarity) * (1 - DEPTH_TOLERANCE))
        p_model = _of_any_rung(special.gammainc(count, most) if count else 1)
        flux_ratio = ratio_at(rarity, *typical)
        given = _against(background, index, snr_ranges, count)
        rungs.append(Rung(rarity, flux_ratio, count, rarity * rotations, p_model, *given))
    return rungs


def _against(
    background: Background, rung: int, snr_ranges: Table, count: int
) -> tuple[float, float] | tuple[None, None]:
    """Return the background's expected count, and the negative binomial chance of `count` or more.

    The rates in all the ranges of S/N rest on the same counts, so they are given one shared error.
    """
    means = []
    shapes = []
    for snr_range in snr_ranges:
        period_s = snr_range["live_s"] / snr_range["rotations"]
        now = Conditions(int(snr_range["band"]), float(period_s), float(snr_range["event_rarity"]))
        if (rate := background.rate(empty_tally(), rung, now)) is None:
            return None, None
        means.append(rate.mean_hz * snr_range["live_s"])
        shapes.append(rate.shape)
    mean = float(sum(means))
    shape = np.average(shapes, weights=means)
    return mean, _of_any_rung(special.betainc(count, shape, mean / (mean + shape)) if count else 1)


def _of_any_rung(p: float) -> float:
    return min(1.0, float(p) * len(RARITIES))
