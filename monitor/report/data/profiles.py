"""Reduce a stored window of flux to curves small enough for the report and the status page."""

import json
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.prefilter.search import SIGMA_PER_MAD
from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Shapelet
from monitor.store.rows import Row

_MOST_COLUMNS = 160
_WINGS_FROM = 0.6  # The wings begin this far from the middle of the window towards its ends.
# From one rotation to the next, the baseline has jumped if it moves by so many times as much as
# usual, and by at least this much of a column's noise.
_JUMP_OVER_USUAL = 6.0
_LEAST_JUMP_SIGMA = 1.0
# Fewer rotations cannot show what is usual.
_FEWEST_FOR_A_WANDER = 16


@dataclass(frozen=True)
class Curves:
    """Curves give the flux above the rotations' shared baseline, in units of a column's noise."""

    time_ms: Floats
    flux: Floats
    fit: Floats | None
    stack: Floats
    """This is the flux of the rotation and its neighbours, the earliest first."""


def event_curves(event: Row) -> Curves:
    windows = np.frombuffer(event["flux"], "<f4").reshape(-1, event["window_bins"])
    best = Shapelet(**json.loads(event["best_fit"])) if event["best_fit"] else None
    return curves_of(windows, event["bin_s"], best)


def linear_labels(event: Row) -> list[str]:
    """Return the linear fraction of each rotation about an event, or nothing if none has one."""
    fractions = json.loads(event["linear_fractions"] or "[]")
    if fractions and event["kind"] != "broad":  # A faint pulse's own fraction is mostly noise.
        fractions[len(fractions) // 2] = None
    return ["" if each is None else f"{each:.0%}" for each in fractions]


def linear_words(event: Row) -> str:
    """Return a sentence on the linear fractions about an event, if there are any."""
    if not (labels := linear_labels(event)):
        return ""
    middle = len(labels) // 2
    places = {"before": labels[:middle], "in": [labels[middle]], "after": labels[middle + 1 :]}
    parts = []
    for place, own in places.items():
        if any(own):
            parts.append(f"{' and '.join(filter(None, own))} {place} it")
    if (usual := event["usual_linear_fraction"]) is not None:
        parts.append(f"usually {usual:.0%}")
    return f"Linearly polarised: {', '.join(parts)}."


def witness_words(event: Row) -> str:
    """Return a sentence on which of a network's members saw an event, or nothing for a daemon's."""
    if event["contradicted_by"]:
        return f"Seen by {event['seen_by']}, but not by {event['contradicted_by']}."
    return f"Seen by {event['seen_by']}." if event["seen_by"] else ""


@np.errstate(all="ignore")
def curves_of(windows: Float32s, bin_s: float, best: Shapelet | None) -> Curves:
    """Return the curves of the middle one of some rotations, with the noise taken from them all."""
    bins = windows.shape[1]
    flux = columns(windows[len(windows) // 2])
    time_ms = column_times_ms(bins, bin_s)
    fit = (
        columns(best.flux(np.arange(bins, dtype=np.float64) * bin_s))
        if best
        else np.zeros_like(flux)
    )
    # The fit has a baseline of its own, which for a wide shapelet may be far from the wings'.
    fit += _line_through(flux - fit, np.ones(len(flux), bool))
    baseline = _line_through(flux, np.abs(time_ms) > _WINGS_FROM * time_ms[-1])
    rows = columns(windows)
    noise = noise_of(rows)
    stack = above_common_baseline(rows / noise)
    baseline -= noise * np.nan_to_num(baselines_of(stack)[len(stack) // 2])
    shown_fit = (fit - baseline) / noise if best else None
    return Curves(time_ms, (flux - baseline) / noise, shown_fit, stack)


def above_common_baseline(rows_sigma: Floats) -> Floats:
    """Return successive rotations less the slow wander of their baseline, but with its jumps.

    A rotation in which all the flux fell would look like a null, were its own median taken out.
    """
    levels = baselines_of(rows_sigma)
    known = np.flatnonzero(np.isfinite(levels))
    steps = np.diff(levels[known])
    if len(known) >= _FEWEST_FOR_A_WANDER:
        least_jump = max(_JUMP_OVER_USUAL * float(np.median(np.abs(steps))), _LEAST_JUMP_SIGMA)
        calm = np.flatnonzero(np.abs(steps) <= least_jump)
        # The baseline wanders during a jump too, so the wander is interpolated across it.
        steps -= np.interp(np.arange(len(steps)), calm, steps[calm])
    elif len(known) > 3:  # Only a steady drift is taken out.
        steps -= np.median(steps / np.diff(known)) * np.diff(known)
    jumped = np.cumsum([0.0, *steps])
    levels[known] -= jumped - np.median(jumped)
    return np.asarray(rows_sigma - levels[:, None])


def baselines_of(rows: Floats) -> Floats:
    """Return the median of each row's lower wing. A wide pulse may reach into the other."""
    wing = math.ceil(rows.shape[1] * (1 - _WINGS_FROM) / 2)
    return np.asarray(np.median([rows[:, :wing], rows[:, -wing:]], axis=2).min(axis=0))


def _line_through(flux: Floats, chosen: NDArray[np.bool_]) -> Floats:
    known = np.flatnonzero(chosen & np.isfinite(flux))
    line = np.polyfit(known, flux[known], 1) if len(known) > 2 else [0.0]
    return np.asarray(np.polyval(line, np.arange(len(flux))))


def columns(flux: Floats | Float32s) -> Floats:
    """Average equal groups of bins along the last axis. Bins left over are cut from both ends."""
    bins = flux.shape[-1]
    group = math.ceil(bins / _MOST_COLUMNS)
    kept = flux[..., bins % group // 2 :][..., : bins - bins % group]
    return np.asarray(kept.reshape(*flux.shape[:-1], -1, group).mean(axis=-1, dtype=np.float64))


def column_times_ms(bins: int, bin_s: float) -> Floats:
    """Return the time of each column, from the middle of the window."""
    return columns(np.arange(bins) - (bins - 1) / 2) * bin_s * 1e3


def noise_of(flux: Floats) -> float:
    """Return the noise as 1.48 median|f[i+1] - f[i]| / sqrt(2), or 1 if there is no noise.

    A pulse hardly moves this estimate.
    """
    steps = np.abs(np.diff(flux))
    steps = steps[steps > 0]
    steps = steps[np.isfinite(steps)]
    return SIGMA_PER_MAD * float(np.median(steps)) / math.sqrt(2) if len(steps) else 1.0
