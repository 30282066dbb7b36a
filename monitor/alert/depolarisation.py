"""Note if the pulses next to a null were unusually unpolarised, as two were in 2016.

A pair of adjacent pulses falls below the usual linear fraction f by

    sigma = (f - their mean) sqrt(2) / hypot(sqrt(1 + f^2) / usual S/N, own scatter)

The rarity of a fall is counted among the earlier pairs, and never assumed. It raises no alert.
"""

import math
from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from monitor.alert import messages
from monitor.records.arrays import Floats, Integers, Table
from monitor.records.rotations import NULLS, Status
from monitor.records.state import DictByNumber, Stateful

# This is a guess at the scatter of the pulsar's own fraction. It only weighs faint nights against
# bright ones.
_OWN_SCATTER = 0.05
# Pairs are counted in the steps between these falls. A shallower one is never remarked on.
_STEPS_SIGMA = np.arange(3, 30, 0.25)
_UNUSUAL_SHARE = 1e-3
_MOST_REMARKS = 100


class Depolarisation(Stateful):
    SAVED: ClassVar = {"linear_pairs": "_pairs", "linear_remarks": "remarks"}
    ADDED_LATER = tuple(SAVED)
    remarks: DictByNumber[tuple[float, str]]
    """Each recent null beside an unusual fall has its sigma and sentences here, by its pulse."""

    def __init__(self) -> None:
        self._pairs = np.zeros(len(_STEPS_SIGMA) + 1, np.int64)
        """Ordinary pairs are counted here by the number of steps that each fell."""
        self.remarks = {}

    def feed(self, verdicts: Table) -> None:
        """Count the pair before each ordinary pulse, and look at both sides of each null."""
        if np.isnan(verdicts["usual_linear_fraction"]).all():
            return
        self.remarks = dict(list(self.remarks.items())[-_MOST_REMARKS:])
        is_null = np.isin(verdicts["status"], NULLS)
        counted = 0
        for row in np.flatnonzero(is_null).tolist():
            self._count(verdicts[counted:row])
            self._look_beside(verdicts[row : row + 1])
            counted = row
        self._count(verdicts[counted:])

    def remark_on(self, pulses: Iterable[int]) -> str:
        """Return the sentences on the deepest fall beside any of these nulls, if there was one."""
        remarks = (self.remarks[pulse] for pulse in pulses if pulse in self.remarks)
        return max(remarks, default=(0.0, ""))[1]

    def _count(self, verdicts: Table) -> None:
        sigmas = _fall_sigma(verdicts, "before")[verdicts["status"] == Status.PULSE]
        self._pairs += np.bincount(_steps(sigmas[np.isfinite(sigmas)]), minlength=len(self._pairs))

    def _look_beside(self, null: Table) -> None:
        falls = {side: np.nan_to_num(_fall_sigma(null, side)) for side in ("after", "before")}
        side = max(falls, key=lambda side: falls[side].item())
        steps = _steps(falls[side]).item()
        as_deep = int(self._pairs[steps:].sum())
        pairs = int(self._pairs.sum())
        if steps and pairs and as_deep <= _UNUSUAL_SHARE * pairs:
            fractions = null[f"linear_{side}"].item(), null["usual_linear_fraction"].item()
            words = messages.depolarised(side, null["mjd"].item(), *fractions, as_deep, pairs)
            self.remarks[null["pulse"].item()] = falls[side].item(), words


def _fall_sigma(verdicts: Table, side: str) -> Floats:
    usual = verdicts["usual_linear_fraction"].astype(np.float64)
    with np.errstate(all="ignore"):
        scatter = np.hypot(np.hypot(1, usual) / verdicts["usual_snr"], _OWN_SCATTER)
        return np.asarray((usual - verdicts[f"linear_{side}"]) * math.sqrt(2) / scatter)


def _steps(sigmas: Floats) -> Integers:
    return _STEPS_SIGMA.searchsorted(sigmas, "right")
