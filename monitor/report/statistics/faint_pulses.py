"""All that is known of how faint a store's pulses were."""

from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import Table
from monitor.records.dips import Sensitivity
from monitor.report.data.sensitivity import bands_in
from monitor.report.statistics.dip_counts import Rung, rungs_of
from monitor.report.statistics.energy import Energies, energies_of
from monitor.report.statistics.nulling import Nulling, nulling_of
from monitor.settings.alerts import BackgroundSettings
from monitor.store.counts import sensitivity_of
from monitor.store.reader import Results
from monitor.vetoes.rules import Veto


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
        rungs=rungs_of(dips, bands, background),
        nulling=nulling_of(dips, bands, round(bands["rotations"].sum()) + weak),
        lost_rotations=lost,
    )
