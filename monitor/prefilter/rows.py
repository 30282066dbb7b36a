"""The form of a stream's rows, whole rotations or gated, and what depends on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from monitor.prefilter.gated_search import find_in_gate
from monitor.prefilter.scan import label_rows
from monitor.prefilter.search import Detection, find_pulse
from monitor.prefilter.template import Filters, make_filters, stands_up, window_bins
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.chunks import bin_width_s, bins_per_turn
from monitor.records.rotations import MEASUREMENT, Block, Measured
from monitor.records.stokes import stokes_of_rows
from monitor.settings.schema import ModelSettings
from monitor.vetoes.rules import Veto

# A period that differs by more is another source, and not the same one's Doppler shift.
_SAME_PERIOD = 1e-3


@dataclass(frozen=True)
class RowFormat:
    nbin: int
    period_s: float
    tsamp_s: float | None
    """None for whole rotations."""

    @property
    def turn_bins(self) -> float:
        return bins_per_turn(self.tsamp_s, self.nbin, self.period_s)

    def suits(self, block: Block) -> bool:
        return (
            block.flux.shape[1] == self.nbin
            and abs(block.period_s / self.period_s - 1) <= _SAME_PERIOD
            and math.isclose(block.tsamp_s or 0, self.tsamp_s or 0, rel_tol=_SAME_PERIOD)
        )

    def find(
        self, rows: Float32s, model: ModelSettings, template: Floats | None, kept_bins: int = 0
    ) -> Detection | Veto | None:
        """The pulse; or a veto if there is one that cannot be measured."""
        bins = window_bins(self.turn_bins, model)
        if self.tsamp_s:
            found = find_in_gate(rows, bins, self.turn_bins, template, kept_bins)
        else:
            found = find_pulse(rows, bins, template)
        return None if isinstance(found, Detection) and not stands_up(found.profile) else found

    def filters(self, profile: Floats, model: ModelSettings, flanks: np.void) -> Filters:
        filters = make_filters(profile, self.turn_bins, model)
        if not self.tsamp_s:
            return filters
        return filters._replace(middle_bins=float(flanks["middle_bins"]))


def blank_table(block: Block) -> Table:
    table = np.zeros(len(block.flux), MEASUREMENT)
    bin_s = bin_width_s(block.tsamp_s, block.flux.shape[1], block.period_s)
    label_rows(table, block.first_pulse, block.mjd, block.period_s, bin_s, block.segment)
    return table


def part_of(block: Block, first: int, stop: int | None) -> Block:
    rows = slice(first, stop)
    return replace(
        block,
        first_pulse=block.first_pulse + first,
        mjd=block.mjd[rows],
        flux=block.flux[rows],
        stokes=stokes_of_rows(block.stokes, first, stop),
    )


def unmeasured(block: Block, why: Veto, bins: int) -> Measured:
    """Rows in which no pulse is being followed."""
    table = blank_table(block)
    sound = np.isfinite(block.flux).mean(axis=1) > 0.9
    table["veto"] = np.where(sound, why, Veto.NOT_A_NUMBER)
    return Measured(table, block.flux[:, :bins])
