"""A simulated polarised observation with channels. It shares nothing with the product's code."""

import numpy as np

from tests.formats.backends import DM, MHZ, NBIN, NULLS, delays_s, sky
from tests.formats.writers import PERIOD_S

LINEAR, CIRCULAR, FALLEN = 0.8, 0.3, [151, 152]


def polarised_sky(
    rotations=190, strength=2, mhz=MHZ, rm=31.38, angle_deg=70, swing_deg=25, linear=LINEAR, dm=DM
):
    """Samples by I, Q, U and V by channels. The pulses FALLEN have half the linear fraction."""
    keys = {"rotations": rotations, "nulls": [n for n in NULLS if n < rotations], "mhz": mhz}
    pulsar = sky(strength=strength, dm=dm, **keys) - sky(strength=0, dm=dm, **keys)
    turns = (np.arange(len(pulsar))[:, None] + 0.5) / NBIN - delays_s(mhz, dm) / PERIOD_S
    angle = np.radians(angle_deg + swing_deg * (turns % 1 - 0.45) / 0.012)
    angle += rm * ((299.792458 / mhz) ** 2 - (299.792458 / mhz.mean()) ** 2)
    share = np.where(np.isin(np.floor(turns), FALLEN), linear / 2, linear)
    circular = np.full_like(angle, min(CIRCULAR, np.sqrt(1 - linear**2)))
    shares = [np.ones_like(angle), share * np.cos(2 * angle), share * np.sin(2 * angle), circular]
    stokes = np.stack(shares, axis=1) * pulsar[:, None]
    return (stokes + np.random.default_rng(5).standard_normal(stokes.shape)).astype("f4")


def coherence(stokes, basis="linear"):
    """AA, BB, and the real and imaginary parts of AB*, as van Straten et al. 2010 define them."""
    i, q, u, v = stokes.swapaxes(0, 1)
    difference, real, imaginary = (q, u, v) if basis == "linear" else (v, q, u)
    return np.stack([i + difference, i - difference, real, imaginary], axis=1) / 2
