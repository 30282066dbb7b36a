"""Set the size, typeface and colours of the figures. Make and save each one within `styled`."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style

# MNRAS's column is 84 mm wide, which is the narrowest among the usual journals.
COLUMN_IN = 3.3
PAGE_IN = 7.0
# The colours are Okabe and Ito's blue and a tint of their orange. They also differ in lightness,
# for printing in grey.
DATA = "black"
FAINT_DATA = "0.62"
MODEL = "#0072b2"
BAND = "#f5c462"
PRIOR = "0.93"

_STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "legend.borderpad": 0,
    "lines.linewidth": 1.0,
    "xtick.top": True,
    "ytick.right": True,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {
            "direction": "in",
            "labelsize": 7,
            "major.size": 3,
            "major.width": 0.6,
            "minor.size": 1.5,
            "minor.width": 0.4,
        }.items()
    },
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # 42 is TrueType. Journals refuse the default, Type 3.
}
# STIX looks smaller than DejaVu at one size.
_PRETTY: dict[str, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}


def styled(pretty: bool = False) -> AbstractContextManager[None]:
    """Return a context in which figures have our style, whatever the user's matplotlibrc says."""
    return matplotlib.style.context(["default", _STYLE, _PRETTY if pretty else {}])
