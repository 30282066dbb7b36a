"""Windows of simulated flux, in unit noise, with the default prior for each."""

from pathlib import Path

import numpy as np

from monitor.settings.schema import ModelSettings

DATA = Path(__file__).parent / "data"
PERIOD_S = 0.08939


def gaussian(x_ms, width_ms):
    return np.exp(-((x_ms / width_ms) ** 2))


SHAPES = {
    "vela": lambda x, w: 0.86 * gaussian(x, 0.73 * w) + 0.33 * gaussian(x - 1.4 * w, 1.43 * w),
    "narrow": lambda x, w: gaussian(x, 0.12 * w),
    "broad": lambda x, w: gaussian(x, 4.5 * w),
    "double": lambda x, w: gaussian(x + 0.9 * w, 0.4) + 0.7 * gaussian(x - 0.9 * w, 0.5),
    "scattered": lambda x, w: (x > -0.5) * np.exp(-np.abs(x + 0.5) / w),
    "square": lambda x, w: 1.0 * (np.abs(x) < 1.2 * w),
    "dip": lambda x, w: -gaussian(x, w),
    "spike": lambda x, w: 1.0 * (np.abs(x) == np.abs(x).min()),
}


def with_prior(rotation):
    """The middle fifth of a rotation, the width of a bin, and the prior."""
    bins = len(rotation)
    window = rotation[np.abs(np.arange(bins) - (bins - 1) / 2) < 0.1 * (bins - 1)]
    return window, PERIOD_S / bins, ModelSettings().prior(len(window), PERIOD_S / bins, PERIOD_S)


def simulated(shape, snr, bins=8192, late_ms=0.0, stretch=1.0, seed=0):
    x_ms = (np.arange(bins) - (bins - 1) / 2 + 0.1) * 1e3 * PERIOD_S / bins - late_ms
    pulse = SHAPES[shape](x_ms, stretch)
    noise = np.random.default_rng(seed).normal(size=bins)
    return with_prior(noise + snr * pulse / np.linalg.norm(pulse))


def varied(seed):
    """The arguments of `simulated` for one pulse of a wide sweep. The prior ends at 1.79 ms."""
    rng = np.random.default_rng([seed, 1])
    return (
        list(SHAPES)[seed % len(SHAPES)],
        float(rng.choice([0, 3, 5, 6, 7, 8, 10, 12, 16, 25, 50, 100, 300])),
        int(rng.choice([64, 128, 256, 512, 1024, 2048, 8192, 8192])),
        float(
            rng.choice([0, rng.uniform(-1.5, 1.5), rng.choice([-1.79, 1.79]), rng.uniform(-5, 5)])
        ),
        float(2 ** rng.uniform(-1, 1)),
        seed,
    )


def reference():
    """Pairs of a window with its prior, and its ln B in expected.csv."""
    expected = np.loadtxt(DATA / "expected.csv", delimiter=",", skiprows=1, usecols=3)
    return list(zip(map(with_prior, np.load(DATA / "pulses.npy")), expected, strict=True))
