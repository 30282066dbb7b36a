"""The period with which a PSRFITS archive was folded."""

import numpy as np

from monitor.ephemeris.predictor import parse_predictor
from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.psrfits.subints import Subints
from monitor.formats.psrfits.tables import Table
from monitor.records.epoch import Epoch

# Enough that the rounding of the times leaves the period good to 1e-10.
_TURNS = 16


def folding_period_s(subints: Subints, offset_s: float) -> float:
    """At a time in OFFS_SUB's terms: from PERIOD, or else from POLYCO or T2PREDICT."""
    path, hdus = subints.path, subints.hdus
    period_s = (
        float(next(subints.table.cells("PERIOD"))[0]) if "PERIOD" in subints.table.columns else 0
    )
    if not period_s > 0:
        time = subints.time_at(offset_s)
        if "POLYCO" in hdus and (table := Table(hdus["POLYCO"])).rows:
            period_s = _from_polyco(table, time)
        elif "T2PREDICT" in hdus and (table := Table(hdus["T2PREDICT"])).rows:
            period_s = _from_predictor(table, time)
        else:
            raise InputError(f"{path}: it has no PERIOD, POLYCO or T2PREDICT; give --period")
    limits.check_step(path, "period", period_s)
    return period_s


def _from_polyco(table: Table, time: Epoch) -> float:
    """1 / (F0 + sum(i c_i dt^(i - 1)) / 60), with dt in minutes from the nearest set."""
    with table.path.open("rb", buffering=0) as file, np.errstate(all="ignore"):
        minutes = 1440 * (time.as_mjd() - table.numbers("REF_MJD"))
        row = int(np.argmin(np.abs(minutes)))
        coefficients = table.cell(file, "COEFF", row)
        orders = np.arange(len(coefficients))
        used = (orders > 0) & (orders < table.numbers("NCOEF", np.inf)[row])
        terms = orders[used] * coefficients[used] * minutes[row] ** (orders[used] - 1)
        return float(1 / (table.numbers("REF_F0")[row] + terms.sum() / 60))


def _from_predictor(table: Table, time: Epoch) -> float:
    lines = table.texts("PREDICT")
    try:
        spin = parse_predictor("\n".join(lines))
        starts_s = spin.starts_s(spin.turn_at(time), _TURNS + 1, time)
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(f"{table.path}: its T2PREDICT fails ({cause}); give --period") from error
    return float(starts_s[-1] - starts_s[0]) / _TURNS
