"""Find which of one dish's rotations is which of another's.

Their times may be out by whole rotations, so the pulse energies decide. With x and y the ranks of
the two dishes' flux ratios, scaled to unit variance, and n the number of pairs at a lag k,

    z(k) = sum(x[i] y[i - k]) / sqrt(n)

is a normal deviate at every lag but the true one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.network.member import Member
from monitor.records.arrays import Floats, Table

YOUNGEST_TURNS = 128
"""A daemon holds back a visit's first 95 rotations, so only a longer run is sure to be on time."""
# The shortest span that decides is believed, so a slip shows within seconds at a bright dish.
_SPANS_TURNS = (64, 256, 1024)
# Chance gives such a peak, at any of the 1024 lags, once in a million tries.
_LEAST_SIGMA = 6.0
# A pulsar whose energies repeat themselves has several peaks.
_LEAST_LEAD_SIGMA = 2.0
_QUARTILES_APART_SIGMA = 1.349

Group = dict[str, float]
"""A group maps members that match to the seconds that would bring their times to the first's."""


class _Series(NamedTuple):
    """A series holds a member's latest rotations."""

    time_s: Floats
    """The time is NaN for each rotation that is missing or unusable."""
    spectra: list[NDArray[np.complex128]]
    """Each span has the Fourier transforms of the ranks, and of which rotations have one."""
    snr: float


def groups_of(members: Sequence[Member], end_s: float, period_s: float) -> list[Group]:
    """Match each member to the brightest that it can be matched to, by the pulses before a time."""
    series = {}
    for member in members:
        rows = member.between(end_s - _SPANS_TURNS[-1] * period_s, end_s)
        if len(rows) and age_s(rows) >= YOUNGEST_TURNS * period_s:
            series[member.name] = _series_of(rows, end_s - member.offset_s)
    groups: dict[str, Group] = {}
    for name in sorted(series, key=lambda name: -series[name].snr):
        for brightest, group in groups.items():
            if (shift_s := _shift_s(series[brightest], series[name])) is not None:
                group[name] = shift_s
                break
        else:
            groups[name] = {name: 0.0}
    return [group for group in groups.values() if len(group) > 1]


def age_s(rows: Table) -> float:
    """Return how long a member had gone on without a break, by the last of these rotations."""
    return float(rows[-1]["time_s"] - rows[-1]["run_start_s"])


def _series_of(rows: Table, end_s: float) -> _Series:
    rows = rows[rows["usable"] & (rows["time_s"] >= rows[-1]["run_start_s"])]
    turns = np.rint(np.diff(rows["time_s"], append=end_s) / rows["period_s"]).astype(np.int64)
    places = _SPANS_TURNS[-1] - 1 - turns[::-1].cumsum()[::-1]
    time_s, ratio = np.full((2, _SPANS_TURNS[-1]), np.nan)
    time_s[places[places >= 0]] = rows["time_s"][places >= 0]
    ratio[places[places >= 0]] = rows["flux_ratio"][places >= 0]
    latest = (ratio[-span:] for span in _SPANS_TURNS)
    spectra = [np.fft.rfft([_ranks(each), np.isfinite(each)], 2 * len(each)) for each in latest]
    return _Series(time_s, spectra, float(rows["usual_snr"][-1:].sum()))


def _shift_s(first: _Series, second: _Series) -> float | None:
    """Return how much later the first member dates a pulse, or None if they do not match."""
    for span, x, y in zip(_SPANS_TURNS, first.spectra, second.spectra, strict=True):
        lags = np.arange(-span // 2, span // 2)
        products, pairs = np.fft.irfft(x * y.conj())[:, lags]
        sigmas = products / np.sqrt(pairs.clip(1))
        ordered = np.sort(sigmas)
        # Energies that wander slowly make z scatter by more than 1 at every lag.
        sigma = max(1.0, (ordered[3 * span // 4] - ordered[span // 4]) / _QUARTILES_APART_SIGMA)
        if ordered[-1] >= max(_LEAST_SIGMA * sigma, ordered[-2] + _LEAST_LEAD_SIGMA):
            lag = int(lags[sigmas.argmax()])
            own = np.arange(max(lag, 0), span + min(lag, 0)) - span
            return float(np.nanmedian(first.time_s[own] - second.time_s[own - lag]))
    return None


def _ranks(ratio: Floats) -> Floats:
    """Return ranks of mean 0 and variance 1, and 0 for NaN. No outlier can sway them."""
    is_known = np.isfinite(ratio)
    ordered = np.sort(ratio[is_known])
    below, above = (ordered.searchsorted(ratio, side) for side in ("left", "right"))
    return np.where(is_known, np.sqrt(3) * ((below + above) / max(len(ordered), 1) - 1), 0.0)
