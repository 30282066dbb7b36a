"""Label a result's parameters and times with the paper's symbols, in convenient units."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from monitor.fitting.results import bin_times
from monitor.formats.tables.columns import UNITS_S
from monitor.records.arrays import Floats

# Recordings do not say what their flux is measured in.
FLUX_UNIT = "arb. units"


@dataclass(frozen=True)
class Quantity:
    """A quantity is what an axis shows: `value * scale + shift`, or the log10 of that."""

    symbol: str
    """The symbol is written in TeX."""
    unit: str
    scale: float = 1.0
    shift: float = 0.0
    logarithmic: bool = False

    def shown(self, values: ArrayLike) -> Floats:
        linear = np.asarray(values, float) * self.scale + self.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log10(linear) if self.logarithmic else linear)

    @property
    def label(self) -> str:
        """Return the axis label, in two lines if need be, to suit a narrow panel."""
        if self.logarithmic and self.unit != FLUX_UNIT:
            return rf"$\log_{{10}}({self.symbol}/${self.unit}$)$"
        logarithm = r"\log_{10}" if self.logarithmic else ""
        return f"${logarithm}{self.symbol}$\n({self.unit})"

    def suited_to(self, values: ArrayLike) -> Self:
        """Return this quantity with an offset or a power of ten, if its ticks would be long."""
        shown = self.shown(values)
        low, high = np.min(shown), np.max(shown)
        if not 0 < (spread := high - low) < math.inf:
            return self
        suited = self
        digit = math.floor(math.log10(spread))
        if not -2 <= digit <= 3 and self.unit.startswith(FLUX_UNIT):
            symbol = f"{self.symbol}/10^{{{digit}}}"
            factor = 10.0**-digit
            suited = replace(self, symbol=symbol, scale=self.scale * factor)
            low = low * factor
            spread = spread * factor
            digit = 0
        if abs(low) > 1e4 * spread:
            offset = round(float(low), -digit - 2)
            symbol = f"{suited.symbol}{-offset:+.{max(-digit - 2, 0)}f}"
            suited = replace(suited, symbol=symbol, shift=suited.shift - offset)
        return suited


def time_of(result: Any) -> Quantity:
    """Return the time axis, which counts from the start of the rotation as `fit`'s TOAs do.

    The values that are given to it count from the window's first bin.
    """
    unit_s = UNITS_S[result.meta_data["args"]["time_unit"]]
    is_long = bin_times(result)[-1] * unit_s > 2e-3
    unit = "ms" if is_long else "\N{MICRO SIGN}s"
    per_s = 1e3 if is_long else 1e6
    return Quantity("t", unit, unit_s * per_s, result.meta_data["start_s"] * per_s)


def quantity_of(result: Any, name: str) -> Quantity:
    """Return the axis for a column of the posterior. Several shapelets are numbered from 0."""
    time = time_of(result)
    kind, _, shapelet = name.partition("_S")
    which = f"^{{({shapelet})}}" if len(result.meta_data["args"]["n_shapelets"]) > 1 else ""
    if kind == "toa":
        shift = time.shift - result.meta_data["first_time"] * time.scale
        return replace(time, symbol=rf"\tau{which}", shift=shift)
    if kind == "beta":
        return Quantity(rf"\beta{which}", time.unit, time.scale)
    if kind == "sigma":
        return Quantity(r"\sigma", FLUX_UNIT)
    if kind.startswith("C"):
        return Quantity(f"C_{{{kind[1:]}}}{which}", FLUX_UNIT)
    power = int(kind[1:])
    per = f" {time.unit}$^{{-{power}}}$" if power else ""
    return Quantity(f"B_{{{power}}}", FLUX_UNIT + per, time.scale**-power)


def epoch_of(result: Any) -> str:
    """Name the time from which `time_of` counts. Ten decimals of a day are 9 microseconds."""
    mjd = result.meta_data["rotation_mjd"]
    return "the start of the rotation" if mjd is None else f"MJD {mjd:.10f}"


def title_of(result: Any) -> str:
    kind = "Simulated pulse" if result.meta_data.get("simulated") else "Pulse"
    return f"{kind} {result.meta_data['args']['pulse_number']}".replace("-", "\N{MINUS SIGN}")


def evidence_of(result: Any) -> str:
    ln_bf = result.log_bayes_factor
    return rf"$\ln B_\mathrm{{p/n}} = {ln_bf:.1f}$" if math.isfinite(ln_bf) else ""
