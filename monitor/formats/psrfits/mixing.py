"""Find where PSRCHIVE has put parts of two pulses into one row.

A row is a span of time, so the low channels of a pulse may lie in the next one. PSRCHIVE
dedisperses by shifting each channel within its own row, and then they line up with the high
channels of another pulse. The shift can be undone while the channels are apart, but not once they
have been averaged.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.formats.base.phase_rotation import phase_shifted
from monitor.formats.psrfits.profiles import Profiles, weighted
from monitor.logs import file_logger
from monitor.records.arrays import Floats

log = file_logger(__name__)

# No more than this much of a file's start is examined.
_MOST_ROWS = 512
_MOST_VALUES = 1 << 23
# Fewer rows than this show no correlation, and their file is usually one of many short ones.
_FEW_ROWS = 32
_PULSE_SIGMA = 6.0
_CORRELATION_SIGMA = 4.0
# Less than this much of a pulse in the wrong row fills no null.
_LEAST_SHARE = 0.02
# Leaving channels out costs S/N. The cost is worth paying if they would put at least the first S/N
# into a null, or if single pulses keep the second.
_LEAST_LEAK_SNR = 3.0
_AMPLE_SNR = 16.0
_HOW_TO_AVOID = "replay the archive from before that, or fold with `dspsr -s -K`"

_warned: dict[tuple[Path, str], Path] = {}


class Mixing(NamedTuple):
    whole_pulses: bool
    """This is true if a row holds the same pulse in all of its channels."""
    spoiled: NDArray[np.bool_]
    """These channels hold parts of two pulses, and are left out."""


def find_mixing(profiles: Profiles, rows: Sequence[int], period_s: float) -> Mixing:
    """Find how pulses are mixed, from the history and the pulse in these rows, and warn of it."""
    history = profiles.history
    nchan = profiles.subints.nchan
    whole = history.folded_dedispersed
    spoiled = np.zeros(nchan, np.bool_)
    rows = rows[: min(_MOST_ROWS, 1 + _MOST_VALUES // (nchan * profiles.nbin))]
    if history.realigned and not whole and nchan * history.averaged > 1:
        cause = "`pam -E` turned its dispersed channels within each row"
        _warn(profiles, f"{cause}, which may mix pulses and fill in nulls; {_HOW_TO_AVOID}")
    testable = history.dedispersed and nchan > 1 and len(rows) >= _FEW_ROWS
    if not testable and (whole or not (history.dedispersed or history.averaged > 1)):
        return Mixing(whole, spoiled)

    total = np.zeros(profiles.nbin)
    weights = np.zeros(nchan)
    mhz = np.zeros(nchan)
    with np.errstate(all="ignore"):
        for row in profiles.read(rows):
            lined_up = phase_shifted(row.flux, profiles.lining_up_turns(row.mhz, period_s))
            total += np.nan_to_num(weighted(lined_up, row.weights)).sum(axis=0)
            weights += row.weights > 0
            mhz += row.mhz / len(rows)
        pulse, snr = _pulse_in(total)
        live = weights > 0
    if not (_PULSE_SIGMA < snr < np.inf and live.any()):
        if not whole and history.averaged > 1 and len(rows) > 1:
            cause = f"{history.averaged_by} dedispersed and averaged its channels within each row"
            _warn(profiles, f"{cause}, which may mix neighbouring pulses; {_HOW_TO_AVOID}")
        return Mixing(whole, spoiled)

    bins = np.flatnonzero(pulse)
    phases = (bins + 0.5) / profiles.nbin + history.rotated_turns

    def lags(mhz: Floats) -> Floats:
        """Return by how many rows each bin of the pulse is late at each frequency."""
        return np.floor(phases + profiles.delays_s(mhz)[:, None] / period_s)

    own = lags(mhz)
    peak_lags = own[:, np.argmax(pulse[bins])]
    if testable:
        # A converted archive has lost its history, so clear evidence from the pulses overrules it.
        sigma = _lateness_sigma(profiles, rows, pulse > 0, peak_lags)
        whole = sigma < 0 if abs(sigma) > _CORRELATION_SIGMA else whole
    if whole:
        return Mixing(True, spoiled)

    shares = np.mean([(lags(each) != own) @ pulse[bins] for each in _averaged(profiles, mhz)], 0)
    if (mixed := live & (shares > _LEAST_SHARE)).any():
        cause = (
            f"{history.averaged_by} dedispersed and averaged its channels within each row, with "
            "the dispersion delay across a row's end, which mixes neighbouring pulses"
        )
        kept = 1 - mixed[live].mean()
        single_snr = snr / np.sqrt(len(rows))
        leak_snr = single_snr * shares[live].mean()
        kept_snr = single_snr * np.sqrt(kept)
        if kept >= 0.5 and (leak_snr > _LEAST_LEAK_SNR or kept_snr > _AMPLE_SNR):
            spoiled = mixed
            effect = ", so the channels that it spoiled are left out"
        else:
            effect = " and fills in nulls, so some may be missed"
        _warn(profiles, f"{cause}{effect}; {_HOW_TO_AVOID}")
    elif history.dedispersed and np.ptp(peak_lags[live]):
        _warn(
            profiles,
            f"{history.dedispersed_by} dedispersed it within each row, which mixes neighbouring "
            "pulses and would fill in nulls; that is undone here, and `dspsr -s -K` avoids it",
        )
    return Mixing(False, spoiled)


def _pulse_in(profile: Floats) -> tuple[Floats, float]:
    """Return the share of the pulse in each bin, and the pulse's S/N."""
    reach = len(profile) // 128
    smooth = np.sum([np.roll(profile, step) for step in range(-reach, reach + 1)], axis=0)
    smooth -= np.median(smooth)
    peak = smooth.max()
    noise = 1.48 * np.median(np.abs(smooth))
    smooth[smooth < max(peak / 10, 4 * noise)] = 0
    return smooth / smooth.sum(), float(peak / noise)


def _averaged(profiles: Profiles, mhz: Floats) -> Iterator[Floats]:
    """Yield the frequencies that were averaged into each channel.

    They are taken to spread as far each way from the channel's mean as they can.
    """
    count = profiles.history.averaged
    reach_mhz = abs(profiles.width_mhz) * (1 - 1 / count) / 2 - np.abs(mhz - profiles.mhz)
    return (mhz + reach_mhz.clip(0) * x for x in np.linspace(-1, 1, min(count, 32)))


def _lateness_sigma(
    profiles: Profiles, rows: Sequence[int], on_pulse: NDArray[np.bool_], lags: Floats
) -> float:
    """Return the evidence, in sigma, that a pulse's low channels lie a row after its high ones.

    It compares the correlation of their energies a row apart with that in the same row.
    """
    first = lags - lags.min()
    counts = np.bincount(first.clip(0, 1000).astype(int), minlength=2)
    lag = np.argmax(np.minimum(counts[:-1], counts[1:]))
    if not counts[lag : lag + 2].all():
        return 0.0
    groups = np.array([first == lag, first == lag + 1])
    window = on_pulse - on_pulse.mean()
    with np.errstate(all="ignore"):
        energies = [
            groups @ np.nan_to_num(weighted(row.flux, row.weights) @ window)
            for row in profiles.read(rows)
        ]
        # Ranks are used, so that one burst of interference counts for little.
        high, low = np.argsort(np.argsort(energies, axis=0), axis=0).T
        at_once, later = (np.corrcoef(high[:-1], each)[0, 1] for each in (low[:-1], low[1:]))
    return float((later - at_once) * np.sqrt(len(rows) / 2))


def _warn(profiles: Profiles, text: str) -> None:
    """Warn of a file, but only once for a folder of short ones, which may have one per pulse."""
    path = profiles.subints.path
    short = profiles.subints.table.rows < _FEW_ROWS
    if not short or _warned.setdefault((path.parent, text), path) == path:
        log.warning("%s: %s", path, text)
