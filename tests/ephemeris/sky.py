"""A simulated pulsar with a known phase, and ephemerides for it, sharing no code with readers."""

from decimal import Decimal

import numpy as np
from scipy.signal import lfilter

from monitor.records.chunks import Samples

MJD, F0_HZ, TSAMP_S = 57734, 11.187, 2e-4
PAR = """PSRJ J0835-4510
RAJ 08:35:20.6
DECJ -45:10:35
F0 11.187
F1 -1.56e-11
PEPOCH 57734
DM 68
"""


def polyco(start_s, minutes, f0_hz=F0_HZ, phase=None, terms=(0, 0, 0), site="7", name="0835-4510"):
    """One segment in TEMPO's columns. By default it continues phase = 1e10 + F0_HZ * seconds."""
    middle_s = Decimal(start_s) + 30 * minutes
    phase = 10**10 + Decimal(repr(F0_HZ)) * middle_s + Decimal(phase or 0)
    numbers = [f"{term:25.17E}".replace("E", "D") for term in terms]
    lines = [
        f"{name:<10}12-Dec-16{0:12.2f}{MJD + middle_s / 86400:20.11f}{68:21.6f} -0.359-10.192",
        f"{phase:20.6f}{f0_hz:18.12f}{site:>5}{minutes:5}{len(terms):5}{1400:10.3f}",
        *("".join(numbers[first : first + 3]) for first in range(0, len(numbers), 3)),
    ]
    return "\n".join(lines) + "\n"


def observe(start_s, duration_s, turns=lambda seconds: F0_HZ * seconds, nulls=()):
    """Samples in chunks of 10 s. A pulse of S/N 25 comes at phase 0.5, with Vela's jitter."""
    rng, first_turn = np.random.default_rng(1), int(turns(np.float64(start_s)))
    jitter = lfilter([2.8e-3], [1, -0.2], rng.standard_normal(int(duration_s * 11.2) + 200))
    height = np.full(len(jitter), 25 / (1.25 * 1e-3 / TSAMP_S) ** 0.5)
    height[list(nulls)] = 0
    length, total = round(10 / TSAMP_S), round(duration_s / TSAMP_S)
    for offset in range(0, total, length):
        times_s = start_s + (np.arange(offset, min(offset + length, total)) + 0.5) * TSAMP_S
        phase = turns(times_s) - first_turn
        turn = phase.astype(int)
        x = ((phase - turn - 0.5 - jitter[turn]) / (1e-3 * F0_HZ)).astype(np.float32)
        flux = height[turn] * np.exp(-np.minimum(x * x, 30)) + rng.standard_normal(len(x))
        yield Samples(MJD, start_s + offset * TSAMP_S, offset, TSAMP_S, flux.astype(np.float32))


def flux_of(chunks):
    return np.concatenate([chunk.flux for chunk in chunks])
