"""Warn of a period that looks like milliseconds, microseconds or a frequency.

The period is used all the same, because the user might mean it.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Self

from monitor.ephemeris.par import is_par
from monitor.ephemeris.read import read_ephemeris
from monitor.ephemeris.spin_parameters import read_starting_model
from monitor.errors import InputError
from monitor.files import open_text
from monitor.formats.base.files import HEAD_BYTES
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.registry import open_recording
from monitor.logs import file_logger, file_messages_muted
from monitor.records.epoch import Epoch
from monitor.settings.durations import LONGEST_USUAL_PERIOD_S, with_likelier_unit
from monitor.settings.schema import PulsarSettings

log = file_logger(__name__)

# People round, and give 89 or 90 for Vela's milliseconds, and 11 for its hertz.
_ABOUT = 0.02
# A number that is rounded by more would not do for folding, so the known period is offered.
_FINE = 1e-4
_DESIGNATION = re.compile(r"\d{4}[-+]\d\d")
_FILES_TRIED = 3


class PeriodCheck:
    """This check warns of a doubtful period, and as a context adds that doubt to files' errors.

    Make it before the files are opened, because a wrong period may be why they cannot be.
    """

    def __init__(
        self, pulsar: PulsarSettings, paths: Sequence[Path] = (), options: ReadOptions | None = None
    ) -> None:
        self._pulsar = pulsar
        self._paths = paths
        self._options = options
        self._advice = self.doubt = ""
        if "period" in pulsar.model_fields_set:
            self._check(pulsar.period, None)

    def check_headers(self, *recordings: Recording) -> None:
        """Check the periods in the recordings' headers, unless a setting overrides them."""
        for each in recordings if "period" not in self._pulsar.model_fields_set else ():
            if each.period_s and not self.doubt:
                self._check(each.period_s, each)

    def blamed(self, path: Path, message: str) -> str:
        """Return a file's error message, with advice on any doubtful period in place of its own."""
        # If the file cannot be opened without the period either, the period is not what is wrong.
        if not (self.doubt and self._header([path])):
            return message
        cause = message.rpartition("; ")[0] or message
        return f"{cause}; check the period first, as {self._advice}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for path in self._paths if isinstance(error, InputError) and self.doubt else ():
            if str(error).startswith(f"{path}: "):
                raise InputError(self.blamed(path, str(error))) from error

    def _check(self, period_s: float, stating: Recording | None) -> None:
        if doubt := _doubt_about(period_s, self._known_periods(period_s, stating)):
            why, likely = doubt
            meant = f"pulsar.period: {likely}"
            if self._paths:  # Only the commands that read files have the flag.
                meant = f"--period {likely} (in settings, {meant})"
            where = f" in {stating.path}" if stating else ""
            self._advice = f"you may mean {meant}"
            self.doubt = f"the period of {period_s:.9g} s{where} is {why}; {self._advice}"
            log.warning("%s", self.doubt)

    def _known_periods(
        self, period_s: float, stating: Recording | None
    ) -> Iterator[tuple[str, float]]:
        """Yield the periods to compare with, each with its source, and the most reliable first.

        They are found only as needed, because a header may take long to read.
        """
        pulsar = self._pulsar
        if pulsar.ephemeris and (model_s := _period_of(pulsar.ephemeris, pulsar.site)):
            yield "that of the ephemeris", model_s
        if _is_about(period_s, pulsar.known_period_s(0) or 0):
            return
        header = stating or self._header(self._paths)
        name = header.source_name or "" if header and "name" not in pulsar.model_fields_set else ""
        if _DESIGNATION.search(name):
            pulsar = pulsar.model_copy(update={"name": name})
        if vela_s := pulsar.known_period_s((header and header.start_mjd) or 0):
            yield "Vela's", vela_s
        if header and not stating and 0 < (header.period_s or 0) <= LONGEST_USUAL_PERIOD_S:
            yield f"that in {header.path.name}", header.period_s or 0

    def _header(self, paths: Sequence[Path]) -> Recording | None:
        """Return the first of the files that can be opened with no period given."""
        if self._options is None:
            return None
        usual = replace(self._options, period_s=None, default_period_s=PulsarSettings().period)
        for path in paths[:_FILES_TRIED]:
            with file_messages_muted(), suppress(InputError):
                return open_recording(path, usual)
        return None


def check_period_setting(pulsar: PulsarSettings) -> str:
    """Warn of any doubt about the period that is set for a stream, and return the warning."""
    return PeriodCheck(pulsar).doubt


def _doubt_about(period_s: float, known: Iterator[tuple[str, float]]) -> tuple[str, str] | None:
    """Return why the period is doubtful and the likely one as it would be typed, or None."""
    last_digit = 10.0 ** int(Decimal(f"{period_s:.12g}").as_tuple().exponent)
    is_fine = last_digit / 2 <= _FINE * period_s
    for whose, known_s in known:
        if _is_about(period_s, known_s):
            return None
        for why, meant_s in (
            (f"1000 times {whose}", period_s / 1e3),
            (f"a million times {whose}", period_s / 1e6),
            (f"the reciprocal of {whose}, like a frequency", 1 / period_s),
        ):
            if _is_about(meant_s, known_s):
                return why, f"{1e3 * (meant_s if is_fine else known_s):.8g}ms"
    if period_s > LONGEST_USUAL_PERIOD_S:
        return "longer than almost any pulsar's", with_likelier_unit(period_s)
    return None


def _is_about(period_s: float, other_s: float) -> bool:
    return math.isclose(period_s, other_s, rel_tol=_ABOUT)


def _period_of(ephemeris: Path, site: str) -> float | None:
    """Return an ephemeris's period without running PINT, which is slow.

    A bad file gives None here, and is refused where it is needed.
    """
    with suppress(InputError):
        if ephemeris.is_file():
            with open_text(ephemeris) as file:
                if is_par(file.read(HEAD_BYTES)):
                    return read_starting_model(ephemeris, None).period_s
            return read_ephemeris(ephemeris, site, Epoch(0, 0.0)).spin.period_s
    return None
