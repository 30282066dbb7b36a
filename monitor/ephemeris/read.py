"""Read the file that `pulsar.ephemeris` names, and tell its kind from its content."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.ephemeris.par import HOURS, is_par, predict
from monitor.ephemeris.polyco import is_polyco, parse_polyco
from monitor.ephemeris.predictor import is_predictor, parse_predictor
from monitor.ephemeris.segments import Piecewise
from monitor.errors import InputError
from monitor.files import open_text
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE_NAMES

_MOST_CHARACTERS = 1 << 26
_AHEAD_S = HOURS * 3600 / 4


@dataclass(frozen=True)
class Ephemeris:
    path: Path
    site: str
    spin: Piecewise
    model: str = ""
    """For a `.par` file this holds the text, and `spin` covers only the hours needed now."""

    def is_due(self, time: Epoch) -> bool:
        """Return whether a `.par` file's segments need to be extended to cover the coming hours."""
        ready = self.spin.covers(time) and self.spin.covers(time.after(_AHEAD_S))
        return bool(self.model) and not ready

    def extended(self, time: Epoch) -> "Ephemeris":
        with _naming_file(self.path):
            return replace(self, spin=predict(self.model, self.site, time))

    @property
    def span(self) -> str:
        return f"MJD {self.spin.start.as_mjd():.4f} to {self.spin.end.as_mjd():.4f}"


def read_ephemeris(path: Path, site: str, time: Epoch) -> Ephemeris:
    """Read an ephemeris for data whose times hold at `site`. A `.par` file takes some seconds."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: it is not a file; check pulsar.ephemeris")
    with open_text(path) as file, _naming_file(path):
        text = file.read(_MOST_CHARACTERS)
        if is_predictor(text):
            spin = parse_predictor(text)
        elif is_polyco(text):
            spin = parse_polyco(text)
        elif is_par(text):
            return Ephemeris(path, site, predict(text, site, time), text)
        else:
            raise InputError("it is not a TEMPO polyco, a tempo2 predictor or a .par file")
        if spin.barycentric and site.lower() not in BARYCENTRE_NAMES:
            raise InputError(
                "it is for the barycentre, and the data's times are taken as the telescope's; "
                "make one for the telescope, or if they are barycentric set pulsar.site=barycentre"
            )
        if site.lower() in BARYCENTRE_NAMES and not spin.barycentric:
            raise InputError(
                "it is for a telescope, and the data's times are barycentric; make one for the "
                "site @, or give a .par file"
            )
    return Ephemeris(path, site, spin)


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from error
