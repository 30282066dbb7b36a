"""Write a fit to TOAs as the `.par` and `.tim` files that tempo2 and PINT read."""

from decimal import Decimal

import numpy as np

from monitor.records.arrays import DAY_S, Floats
from monitor.records.epoch import Epoch
from monitor.records.sites import sexagesimal
from monitor.solution.glitch import Glitch
from monitor.solution.model import CURVE, DRIFT, DRIFT_STEP, OFFSETS, RATE
from monitor.solution.toa_fit import ToaFit

_VELA = "J0835-4510"


def par_text(glitch: Glitch, fit: ToaFit) -> str:
    """Return the timing model. Each further decay is a glitch of its own, as tempo2 has it."""
    toas = fit.toas
    nu_hz = toas.frequency_hz
    name = _VELA if glitch.pulsar.is_vela else "_".join(glitch.pulsar.name.split())
    # Both programs demand a position, though barycentric TOAs make no use of it.
    ra_deg, dec_deg = glitch.position or (0.0, 0.0)
    spin = nu_hz * fit.coefficients
    errors = nu_hz * fit.coefficient_errors
    lines = ["# Simulated data"] * glitch.simulated + [
        f"# The glitch of alert {glitch.alert.id}. The position was not fitted.",
        f"PSRJ {name}",
        f"RAJ {sexagesimal(ra_deg / 15, 6)}",
        f"DECJ {'+-'[dec_deg < 0]}{sexagesimal(abs(dec_deg), 5)}",
        f"DM {glitch.pulsar.dm}",
        *(f"{name} {_mjd(toas.zero)}" for name in ("PEPOCH", "POSEPOCH", "DMEPOCH")),
        _fitted("F0", nu_hz + spin[RATE], errors[RATE]),
        _fitted("F1", spin[DRIFT], errors[DRIFT], fit.is_measured[DRIFT]),
        _fitted("F2", spin[CURVE], errors[CURVE], fit.is_measured[CURVE]),
        "UNITS TDB",
        "EPHEM DE421",
        "# The TOAs were fitted by the observatory's own clock, with no correction.",
        "CLK UNCORR",
        "MODE 1",
    ]
    epoch = _mjd(toas.zero.after(fit.epoch_s.value))
    lines += [
        *(f"# With another count of turns, delta nu / nu is {size:.3e}." for size in fit.aliases),
        f"GLEP_1 {epoch}",
        f"GLPH_1 {nu_hz * fit.jump_s:.6f} 1",
        _fitted("GLF0_1", nu_hz * fit.lasting.value, nu_hz * fit.lasting.error),
        _fitted("GLF1_1", spin[DRIFT_STEP], errors[DRIFT_STEP], fit.is_measured[DRIFT_STEP]),
    ]
    for number, (amplitude, time_s) in enumerate(fit.decays, start=1):
        lines += [f"GLEP_{number} {epoch}"] * (number > 1)
        lines.append(_fitted(f"GLF0D_{number}", nu_hz * amplitude.value, nu_hz * amplitude.error))
        lines.append(f"GLTD_{number} {time_s.value / DAY_S:.12g} 0 {time_s.error / DAY_S:.2g}")
    groups = np.unique(toas.table["group"])
    offsets_s = fit.coefficients[OFFSETS:] - fit.coefficients[OFFSETS]
    for group, offset_s in zip(groups[1:], offsets_s[1:], strict=True):
        lines.append(f"JUMP -group g{group} {offset_s:.9f} 1")
    lines += [
        "# The timing noise. Remove these lines to fit a noise model of your own.",
        "SIFUNC 2 0",
    ]
    times_s = toas.table["time_s"]
    nodes = _nodes(times_s, fit.red_noise_s, float(np.median(fit.errors_s)) / 2)
    for number, node in enumerate(nodes, start=1):
        mjd = toas.zero.after(times_s[node]).as_mjd()
        lines.append(f"IFUNC{number} {mjd:.8f} {fit.red_noise_s[node]:.9f} 0")
    return "\n".join(lines) + "\n"


def tim_text(glitch: Glitch, fit: ToaFit) -> str:
    """Return the TOAs as they were fitted. They are dedispersed, so their frequency is 0."""
    lines = ["FORMAT 1"] + ["C Simulated data"] * glitch.simulated
    lines.append("C The errors include the fitted EFAC and EQUAD.")
    sets = (
        ("toa", fit.toas, fit.errors_s),
        ("C outlier", fit.outliers, fit.outliers.table["error_s"]),
    )
    for name, toas, errors_s in sets:
        for number, (toa, error_s) in enumerate(zip(toas.table, errors_s, strict=True), start=1):
            mjd = _mjd(Epoch(int(toa["mjd_day"]), float(toa["seconds"])))
            lines.append(
                f"{name}{number} 0.0 {mjd} {error_s * 1e6:.3f} {toa['site']} -group g{toa['group']}"
            )
    return "\n".join(lines) + "\n"


def _mjd(time: Epoch) -> str:
    return f"{time.mjd + Decimal(time.seconds) / Decimal(DAY_S):.15f}"


def _fitted(name: str, value: float, error: float, is_free: bool = True) -> str:
    """Return a parameter's line.

    One that is not measured is held fixed, or it would spoil a refit.
    """
    return f"{name} {value:.17g} {int(is_free)} {error:.2g}"


def _nodes(times_s: Floats, values_s: Floats, tolerance_s: float) -> list[int]:
    """Return the indices of a few points, between which straight lines follow all the values."""
    nodes = [0, len(times_s) - 1]
    while True:
        misses_s = np.abs(np.interp(times_s, times_s[nodes], values_s[nodes]) - values_s)
        if misses_s.max() <= tolerance_s or misses_s.argmax() in nodes:
            return nodes
        nodes = sorted([*nodes, int(misses_s.argmax())])
