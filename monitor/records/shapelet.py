"""Define the shapelet model of a pulse. Times are in seconds from the first bin of its window."""

import math
from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import Floats

MAX_ORDERS = 10
"""The quadrature visits every on/off pattern of the orders, so each order doubles its work."""
MAX_SAMPLED_ORDERS = 30


@dataclass(frozen=True)
class Prior:
    """A prior gives the size of the model and the distributions of its parameters."""

    orders: int
    baseline_terms: int
    spike_probability: float
    """A coefficient is exactly 0 with this probability."""
    tau_min_s: float
    tau_max_s: float
    beta_min_s: float
    beta_max_s: float
    beta_is_log_uniform: bool = True
    coefficient_limit: float = 1.0
    """No coefficient exceeds this limit, in units of the range of the window's flux."""
    later_orders: tuple[int, ...] = ()
    """Any further shapelets have these orders, and arrive in turn. Only a sampler can fit them."""

    @property
    def shapelets(self) -> tuple[int, ...]:
        return (self.orders, *self.later_orders)

    def density(self, beta_s: Floats) -> Floats:
        """Return the prior density per second of tau and per unit of ln beta."""
        if self.beta_is_log_uniform:
            per_ln_beta = np.full_like(beta_s, 1 / math.log(self.beta_max_s / self.beta_min_s))
        else:
            per_ln_beta = beta_s / (self.beta_max_s - self.beta_min_s)
        return per_ln_beta / (self.tau_max_s - self.tau_min_s)


@dataclass(frozen=True)
class Shapelet:
    """A shapelet is the sum of C_i H_i(x) exp(-x^2), with x = (t - tau) / beta."""

    tau_s: float
    beta_s: float
    coefficients: tuple[float, ...]

    def flux(self, time_s: Floats) -> Floats:
        x = (time_s - self.tau_s) / self.beta_s
        return np.asarray(np.polynomial.hermite.hermval(x, self.coefficients) * np.exp(-x * x))


@dataclass(frozen=True)
class Fit:
    """A fit gives the evidence for a pulse against a null, with posterior medians and errors.

    Each error is the posterior's standard deviation.
    """

    ln_bf: float
    beta_s: float
    beta_error_s: float
    tau_s: float
    tau_error_s: float
    best: Shapelet


def is_detection(ln_bf: float | None) -> bool:
    """Return whether ln B reaches the paper's threshold.

    Under that threshold, a fit's width and arrival time may be those of the noise.
    """
    return ln_bf is not None and ln_bf >= 1
