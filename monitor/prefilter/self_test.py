"""Make the self-test's stimulus: a real rotation with its pulse dimmed and its noise as it was."""

import math
from dataclasses import dataclass, replace

import numpy as np

from monitor.prefilter.lock import NO_ROW, Lock
from monitor.prefilter.noise import flanks_of
from monitor.prefilter.scan import NEVER, suits_self_test
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.rotations import Block, Injection, Measurement


@dataclass(frozen=True)
class SelfTester:
    """A self-tester dims a pulse to `flux_ratio` of the usual one, every `interval_s` if not 0."""

    interval_s: float
    flux_ratio: float

    def schedule(self, lock: Lock, pulse: float) -> None:
        """Ask the kernel to stop at the first suitable pulse from this one on."""
        lock.memory["due"]["probe_pulse"] = pulse if self.interval_s else NEVER

    def inject(self, lock: Lock, block: Block, table: Table, windows: Float32s) -> Injection | None:
        """Measure a dimmed copy of the last rotation in `table`, if a self-test is due."""
        real = table[-1]
        if not suits_self_test(lock.memory[0], real):
            return None
        block = block.part(len(table) - 1, len(table))
        self.schedule(lock, block.stop_pulse + self.interval_s // block.period_s)
        kept = self.flux_ratio * lock.memory[0]["usual"]["snr"] / real["snr"]
        if lock.setup.gated:
            start = real["window_start"]
            row = _dimmed_gate(block.flux[0], real, lock, kept)
        else:
            start = (lock.setup.nbin - len(lock.profile)) // 2
            row = _dimmed_turn(block.flux[0], real, windows[-1], kept)
        if row is None:
            return None
        memory = lock.memory.copy()
        memory["track"]["centre"] = start + len(lock.profile) // 2
        memory["track"]["seen_share"] = 1
        table, windows = lock.trial(memory).scan(replace(block, flux=row[None]), NO_ROW, NO_ROW)
        return Injection(table, windows[0])


def _dimmed_turn(
    row: Float32s, real: Measurement, window: Float32s, kept: float
) -> Float32s | None:
    """Return a dimmed copy of a whole rotation, turned so that its window is in the middle."""
    bins = len(window)
    start = int(real["window_start"])
    row = np.roll(row, -start)
    place = bins if start + 2 * bins <= len(row) else len(row) - bins
    noise = row[place : place + bins].astype(np.float64)
    if not _is_clean(noise, real):
        return None
    row[:bins] = _dimmed(window, window.mean(dtype=np.float64), kept, noise)
    return np.roll(row, (len(row) - bins) // 2)


def _dimmed_gate(row: Float32s, real: Measurement, lock: Lock, kept: float) -> Float32s | None:
    """Return a dimmed copy of a gated row. Its flanks are repeated to give enough noise."""
    start = int(real["window_start"])
    span = lock.memory[0]["noise"]
    first, early, late, stop = flanks_of(
        len(row), start + span["pulse_first"], start + span["pulse_stop"], len(lock.profile)
    )
    noise = row[np.r_[first:early, late:stop]].astype(np.float64)
    if not _is_clean(noise, real):
        return None
    row = row.copy()
    level = noise.mean()
    noise = np.resize(np.concatenate([noise - level, level - noise]), late - early)
    row[early:late] = _dimmed(row[early:late], level, kept, noise)
    return row


def _is_clean(noise: Floats, real: Measurement) -> bool:
    return bool(np.isfinite(noise).all() and noise.std() <= 2 * math.exp(real["ln_noise"]))


def _dimmed(flux: Float32s, level: np.float64, kept: float, noise: Floats) -> Floats:
    """Scale the flux by k. That scales its noise too, so add sqrt(1 - k^2) of off-pulse noise."""
    return np.asarray(
        level + kept * (flux - level) + math.sqrt(1 - kept**2) * (noise - noise.mean())
    )
