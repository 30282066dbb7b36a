"""What PSRCHIVE has done to an archive since it was folded, by its HISTORY table."""

import re
from dataclasses import dataclass

import numpy as np

from monitor.formats.psrfits.tables import Hdu, Table

_ROTATION = re.compile(r"^pam\b.* -r\s*([-+]?(?:\d{1,9}\.?\d*|\.\d+))(?!\S)")


@dataclass(frozen=True)
class History:
    folded_dedispersed: bool = False
    """Whether the delays were out before the data was cut into rows, as with `dspsr -K`."""
    dedispersed: bool = False
    """Whether the channels' profiles line up now."""
    dedispersed_by: str = "PSRCHIVE"
    averaged: int = 1
    """How many of the folded channels make up each of the present ones."""
    averaged_by: str = "PSRCHIVE"
    rotated_turns: float = 0.0
    """How much earlier `pam -r` has put the pulse."""
    realigned: bool = False
    """Whether `pam -E` has turned the rows to a new ephemeris. By how much is not noted."""
    centre_mhz: float = 0.0
    derotated: bool = False
    """Whether the Faraday rotation between the channels has been removed."""


def read_history(hdus: dict[str, Hdu]) -> History:
    if "HISTORY" not in hdus or not (table := Table(hdus["HISTORY"])).rows:
        return History()
    commands = list(table.texts("PROC_CMD")) if "PROC_CMD" in table.columns else [""] * table.rows
    # The first row is the backend's, and so are any others until one names a later program.
    later = (n for n, text in enumerate(commands) if n and text and not text.startswith("dspsr"))
    folded = next(later, table.rows) - 1
    flags = table.numbers("DEDISP", 0) == 1
    counts = table.numbers("NCHAN", np.inf)
    widths_mhz = table.numbers("CHAN_BW", np.nan)
    # To extract rows begins the history anew, but the primary header may still have the channels.
    observed = np.array([hdus[""].number(key, 0) for key in ("OBSNCHAN", "OBSBW")])
    with np.errstate(all="ignore"):  # To split a band leaves fewer channels, but no wider ones.
        narrowest_mhz = np.fmin(abs(widths_mhz[folded]), abs(observed[1] / observed[0]) or np.nan)
        factors = np.fmin(max(*counts, observed[0]) / counts, np.abs(widths_mhz) / narrowest_mhz)
    factors = np.rint(np.nan_to_num(factors, nan=1).clip(1, 1 << 20))

    def command(row: np.intp) -> str:
        named = commands[row].startswith(("pa", "psr"))
        return f"`{commands[row]:.60}`" if named else "PSRCHIVE"

    return History(
        bool(flags[folded]),
        bool(flags[-1]),
        command(np.argmax(flags)),
        int(factors[-1]),
        command(np.argmax(factors == factors[-1])),
        sum(float(match[1]) for text in commands if (match := _ROTATION.match(text))),
        any(re.match(r"pam\b.* -E", text) for text in commands),
        float(np.nan_to_num(table.numbers("CTR_FREQ", 0)[-1])),
        bool(table.numbers("RM_CORR", 0)[-1] == 1),
    )
