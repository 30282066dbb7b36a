"""All that is known of how faint a store's pulses were."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.alert.background import Background, Conditions, empty_tally
from monitor.records.arrays import Table
from monitor.records.dips import RARITIES, Sensitivity
from monitor.report.data.sensitivity import bands_in, mean_of
from monitor.report.statistics.energy import Energies, energies_of, ratio_at
from monitor.report.statistics.nulling import Nulling, nulling_of
from monitor.settings.alerts import BackgroundSettings
from monitor.store.counts import dip_runs, sensitivity_of
from monitor.store.reader import Results
from monitor.vetoes.rules import Veto

DEPTH_TOLERANCE = 0.03
"""The scatter is learned, and the model's tail is an approximation. So a tail is called heavier
only if depths that were overstated by this part would not explain it."""


@dataclass(frozen=True)
class Rung:
    rarity: float
    flux_ratio: float
    """At the mean S/N. It is 0 if even a rotation with no flux is not so rare."""
    dips: int
    """Adjacent ones count as one."""
    model: float
    p_model: float
    """The chance of so many dips or more. Like the next, it allows for every rung being tried."""
    background: float | None
    """None if the settings say nothing of this depth."""
    p_background: float | None


@dataclass(frozen=True)
class Depths:
    live_s: float
    """The live time in which they were measured."""
    sensitivity: Sensitivity
    dips_only_share: float
    """Of that time, in which no pulse could be an event."""
    energies: Energies | None
    dips: int
    """All of them, adjacent ones too."""
    rungs: list[Rung]
    nulling: Nulling
    lost_rotations: int
    """Those vetoed as lost signal, which a long null would be."""


def depths_of(
    results: Results, dips: Table, hours: Table, kept_from_s: float, background: BackgroundSettings
) -> Depths | None:
    """`kept_from_s` is the live time before the rotations that the store still has."""
    if (sensitivity := sensitivity_of(results)) is None:
        return None
    bands = bands_in(hours, [(0, np.inf)])
    query = (
        "SELECT total(rotations) AS n FROM tallies"
        " WHERE cause = ? AND hour IN (SELECT hour FROM sensitivity)"
    )
    weak, lost = (
        round(next(results.rows(query, veto.reason))["n"])
        for veto in (Veto.WEAK_PULSE, Veto.SIGNAL_LOST)
    )
    return Depths(
        live_s=float(bands["live_s"].sum()),
        sensitivity=sensitivity,
        dips_only_share=float(np.average(hours["event_ratio"] == 0, weights=hours["live_s"])),
        energies=energies_of(results, bands_in(hours, [(kept_from_s, np.inf)])),
        dips=len(dips),
        rungs=_rungs_of(dips, bands, background),
        nulling=nulling_of(dips, bands, round(bands["rotations"].sum()) + weak),
        lost_rotations=lost,
    )


def _rungs_of(dips: Table, bands: Table, settings: BackgroundSettings) -> list[Rung]:
    rotations = float(bands["rotations"].sum())
    background = Background(settings)
    typical = mean_of(bands, "usual_snr"), mean_of(bands, "ln_scatter")
    rungs = []
    for index, (rarity, runs) in enumerate(zip(RARITIES, dip_runs(dips), strict=True)):
        count = len(runs)
        most = rotations * special.ndtr(special.ndtri(rarity) * (1 - DEPTH_TOLERANCE))
        model = rarity * rotations, _of_any_rung(special.gammainc(count, most) if count else 1)
        given = _against(background, index, bands, count)
        rungs.append(Rung(rarity, ratio_at(rarity, *typical), count, *model, *given))
    return rungs


def _against(
    background: Background, rung: int, bands: Table, count: int
) -> tuple[float, float] | tuple[None, None]:
    """The count that it expects, and the negative binomial chance of `count` or more.

    The bands' rates rest on the same counts, so their errors are taken to be one.
    """
    means = []
    shapes = []
    for band in bands:
        period_s = band["live_s"] / band["rotations"]
        now = Conditions(int(band["band"]), float(period_s), float(band["event_rarity"]))
        if (rate := background.rate(empty_tally(), rung, now)) is None:
            return None, None
        means.append(rate.mean_hz * band["live_s"])
        shapes.append(rate.shape)
    mean = float(sum(means))
    shape = np.average(shapes, weights=means)
    return mean, _of_any_rung(special.betainc(count, shape, mean / (mean + shape)) if count else 1)


def _of_any_rung(p: float) -> float:
    return min(1.0, float(p) * len(RARITIES))
