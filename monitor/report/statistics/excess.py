"""Test whether one span has more dimmed pulses than another, at like depths and with like noise.

Noise carries ordinary pulses below any flux ratio, so a fainter time has more pulses there. The
control span is therefore counted as if it had been seen at the tested span's S/N: a dip of flux
ratio r, at S/N s, lies under the ratio t at a lower S/N S with the chance

    Phi((t - r) / sqrt(1 / S^2 - 1 / s^2))

That holds whatever the tail of the pulsar's energies. Noise cannot be taken away, so a control that
is the fainter of the two is counted as it is, which can only hide an excess.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.records.arrays import Floats, Table
from monitor.records.dips import DIP_RARITY, RARITIES, first_of_each_run, snr_range_of
from monitor.report.data.sensitivity import faintest_snr_ranges_in, mean_of, snr_ranges_in
from monitor.report.data.time_axes import Stretch, during
from monitor.report.statistics.energy import RATIOS, model_shares, ratio_at
from monitor.report.statistics.rates import TAIL

# Only every other rung is tested. More depths would add little, and each is another trial.
_RARITIES = RARITIES[::2]
LEAST_EXCESS = 1.25
"""An excess is a rate that is shown to be over this many times the control's. Days of data give
counts that are good to 2%, and the matching of noise is less exact than that."""


@dataclass(frozen=True)
class Depth:
    flux_ratio: float
    dips: int
    """The tested span has this many dips at this ratio or under it. Adjacent ones count as one."""
    control: float
    """The control would have had this many dips at the tested span's S/N."""
    expected: float
    """This is the control's count, scaled to the tested span's live time."""
    needed: int
    """This is the smallest number of dips that would have been an excess."""
    p: float
    """This is the p of the conditional binomial test. It allows for all the depths being tried."""


@dataclass(frozen=True)
class Excess:
    live_s: tuple[float, float]
    """This is the live time that has depths, in the tested span and in the control."""
    usual_snr: tuple[float | None, float | None]
    """This is the median usual S/N at each span's dips, or None for a span with no dip."""
    depths: list[Depth]

    @property
    def strongest(self) -> Depth:
        return min(self.depths, key=lambda depth: depth.p)

    @property
    def significant(self) -> bool:
        return self.strongest.p < TAIL


def faintest_of_each_run(dips: Table) -> Table:
    """Return the first dip of each run, but with the flux ratio of the run's faintest dip."""
    runs = first_of_each_run(dips)
    starts = dips["pulse"].searchsorted(runs["pulse"])
    runs["flux_ratio"] = np.minimum.reduceat(dips["flux_ratio"], starts)
    return runs


def excess_of(
    runs: Table, hours: Table, tested: list[Stretch], control: list[Stretch]
) -> Excess | None:
    """Test a span against a control, or return None if either has no live time with depths."""
    snr_ranges = snr_ranges_in(hours, tested)
    control_ranges = snr_ranges_in(hours, control)
    if not (len(snr_ranges) and len(control_ranges)):
        return None
    dips = during(runs, tested)
    control_dips = during(runs, control)
    typical = mean_of(snr_ranges, "usual_snr"), mean_of(snr_ranges, "ln_scatter")
    ratios = np.unique([ratio_at(rarity, *typical) for rarity in _RARITIES])[::-1]

    # The span may have been the faintest part of its hours, though no fainter than its dips show.
    seen_at = faintest_snr_ranges_in(hours, tested)
    if len(dips):
        seen_at["usual_snr"] = seen_at["usual_snr"].clip(min=dips["usual_snr"].min())
    pulses = _control_pulses(control_dips, control_ranges)
    by_snr_range = [_under(ratios, snr, *pulses) for snr in seen_at["usual_snr"]]
    controls = np.average(by_snr_range, axis=0, weights=seen_at["live_s"])

    live_s = float(snr_ranges["live_s"].sum()), float(control_ranges["live_s"].sum())
    share = 1 / (1 + live_s[1] / live_s[0] / LEAST_EXCESS)
    depths = []
    for ratio, others in zip(ratios.tolist(), controls.tolist(), strict=True):
        count = int((dips["flux_ratio"] <= ratio).sum())
        p = min(1.0, len(ratios) * float(special.betainc(count, others + 1, share))) if count else 1
        most = special.nbdtrik(1 - TAIL / len(ratios), others + 1, 1 - share)
        expected = others * live_s[0] / live_s[1]
        depths.append(Depth(ratio, count, others, expected, int(np.ceil(most)) + 1, p))
    return Excess(live_s, (_usual_snr(dips), _usual_snr(control_dips)), depths)


def _control_pulses(dips: Table, snr_ranges: Table) -> tuple[Floats, Floats, Floats]:
    """Return the control's pulses under the median, as flux ratios, usual S/Ns and counts.

    Only the dips outlast the rotations, so the shallower pulses come from the model. Where there
    are more dips than the model's, they are raised in proportion, which overstates them.
    """
    parts = [(dips["flux_ratio"], dips["usual_snr"], np.ones(len(dips)))]
    for snr_range in snr_ranges:
        model = snr_range["usual_snr"], snr_range["ln_scatter"]
        shallow = slice(*RATIOS.searchsorted([ratio_at(DIP_RARITY, *model), 1]))
        counted = np.count_nonzero(snr_range_of(dips["usual_snr"]) == snr_range["band"])
        pulses = max(snr_range["rotations"], counted / DIP_RARITY) * model_shares(*model)[shallow]
        parts.append((RATIOS[shallow], np.full(len(pulses), model[0]), pulses))
    flux_ratio, usual_snr, number = map(np.concatenate, zip(*parts, strict=True))
    return flux_ratio, usual_snr, number


def _under(
    ratios: Floats, snr: float, flux_ratio: Floats, usual_snr: Floats, number: Floats
) -> list[float]:
    """Return how many of the control's pulses would lie under each ratio if seen at S/N `snr`."""
    added = np.sqrt(np.maximum(snr**-2.0 - usual_snr**-2.0, 1e-18))
    return [number @ special.ndtr((ratio - flux_ratio) / added) for ratio in ratios]


def _usual_snr(dips: Table) -> float | None:
    return float(np.median(dips["usual_snr"])) if len(dips) else None
