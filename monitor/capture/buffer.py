"""Keep a results folder's rolling buffer, as short PSRFITS files that a capture only renames."""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.capture.catalogue import NOTE_NAME, Capture, Catalogue
from monitor.capture.psrfits import GrowingFile
from monitor.capture.rows import Setup, averaged, blank_damage, products_of
from monitor.errors import InputError
from monitor.formats.psrfits.subints import read_subints
from monitor.records.arrays import DAY_S
from monitor.records.rotations import Block
from monitor.settings.capture import CaptureSettings
from monitor.settings.schema import Settings

BUFFER_FOLDER = "capture-buffer"
FILE_S = 60.0
SUFFIX = ".part"
"""Buffered files have a suffix that no glob for archives matches, and that `survey` ignores."""


def buffered_s(settings: CaptureSettings) -> float:
    """Return how much data the buffer keeps. A glitch is raised minutes after its trigger."""
    return 1.5 * settings.before_s + FILE_S


class _Waiting(NamedTuple):
    era: int
    start_mjd: float
    end_mjd: float


class Buffer:
    """A buffer writes one stream's files. Only the writing thread may use any but `catalogue`."""

    def __init__(self, folder: Path, settings: Settings, is_drill: bool) -> None:
        self.folder = folder.absolute()
        self.is_drill = is_drill
        self.file: GrowingFile | None = None
        """This file is being written."""
        self.file_mjd = math.inf
        """The latest file begins then, even if it found no room. With none, this is infinite."""
        self._settings = settings
        self._waiting = _read_buffer(self.folder / BUFFER_FOLDER)
        """No capture has claimed these files. The oldest is first."""
        era = max((each.era for each in self._waiting.values()), default=0)
        self.catalogue = Catalogue(self.folder, settings.capture, era)
        self._saved = {each.folder: each for each in self.catalogue.captures}

    def write(
        self,
        setup: Setup,
        blocks: Sequence[Block],
        reserve: Callable[["Buffer", Setup, float], int],
    ) -> None:
        """Write blocks that are in time order.

        `reserve` makes room for each new file, and returns the number of bins that the file may
        have.
        """
        mjd = np.concatenate([block.mjd for block in blocks])
        period_s = np.repeat([each.period_s for each in blocks], [len(each.mjd) for each in blocks])
        products = products_of(blocks)
        weights = blank_damage(products)
        first = 0
        while first < len(mjd):
            file = self.file
            if not (file and file.setup == setup and _continues(file, mjd[first], period_s[first])):
                self.file = None
                self.file_mjd = float(mjd[first])
                self.sort()
                nbin = reserve(self, setup, period_s[first])
                file = self.file = self._begin(setup, nbin, mjd[first], period_s[first])
            rows = slice(first, int(mjd.searchsorted(file.start_mjd + FILE_S / DAY_S)))
            try:
                fewer = averaged(products[rows], file.nbin)
                file.append(mjd[rows], period_s[rows], fewer, weights[rows])
            except OSError:
                self.file = None
                if file.end_mjd == file.start_mjd:
                    file.path.unlink(missing_ok=True)
                raise
            if file.path.suffix == SUFFIX:
                self._waiting[file.path] = _Waiting(setup.era, file.start_mjd, file.end_mjd)
            first = rows.stop

    def _begin(self, setup: Setup, nbin: int, mjd: float, period_s: float) -> GrowingFile:
        path = self.folder / BUFFER_FOLDER / f"{setup.era:04}_{mjd:014.8f}{SUFFIX}"
        path.parent.mkdir(exist_ok=True)
        try:
            return GrowingFile(path, setup, nbin, float(mjd), float(period_s), self._settings)
        except OSError:
            path.unlink(missing_ok=True)
            raise

    def sort(self) -> None:
        """Move the files that captures claim into their folders, and remove the oldest others."""
        era = self.catalogue.era  # Read the era first, since its alerts come before its end.
        captures = self.catalogue.captures
        for capture in captures:
            if self._saved.get(capture.folder) != capture and capture.folder.exists():
                self._save(capture)
        kept_s = 0.0
        for path, span in reversed([*self._waiting.items()]):
            is_open = self.file is not None and self.file.path == path
            if claimant := next((each for each in captures if each.overlaps(*span)), None):
                self._move(path, claimant)
            elif span.era != era or (kept_s > buffered_s(self._settings.capture) and not is_open):
                self.remove(path)
            else:
                # A stream that keeps changing its set-up must not make files without number.
                kept_s += max((span.end_mjd - span.start_mjd) * DAY_S, 1.0)

    def _save(self, capture: Capture) -> None:
        capture.folder.parent.mkdir(exist_ok=True)
        capture.folder.mkdir(exist_ok=True)
        capture.save()
        self._saved[capture.folder] = capture

    def _move(self, path: Path, capture: Capture) -> None:
        if not (capture.folder / NOTE_NAME).exists():
            self._save(capture)
        with suppress(FileNotFoundError):
            moved = path.rename(capture.folder / path.with_suffix(".ar").name)
            if self.file and self.file.path == path:
                self.file.path = moved
        del self._waiting[path]

    def remove(self, path: Path) -> None:
        """Remove a file of the buffer or of a capture. A capture goes with its last file."""
        path.unlink(missing_ok=True)
        self._waiting.pop(path, None)
        if self.file and self.file.path == path:
            self.file = None
        if [each.name for each in path.parent.glob("*")] == [NOTE_NAME]:
            shutil.rmtree(path.parent)


def _continues(file: GrowingFile, mjd: float, period_s: float) -> bool:
    """Return whether a rotation that starts at `mjd` can be appended to the file."""
    is_later = (mjd - file.end_mjd) * DAY_S > -period_s / 4
    return is_later and mjd < file.start_mjd + FILE_S / DAY_S and file.path.exists()


def _read_buffer(folder: Path) -> dict[Path, _Waiting]:
    """Return the files that an earlier run left, and remove any that is empty or unreadable."""
    waiting = {}
    for path in sorted(folder.glob(f"*_*{SUFFIX}")):
        try:
            era, start_mjd = path.stem.split("_")
            table = read_subints(path).table
            with path.open("rb", buffering=0) as file:
                length_s = float(table.cell(file, "OFFS_SUB", table.rows - 1)[0])
            end_mjd = float(start_mjd) + length_s / DAY_S
            waiting[path] = _Waiting(int(era), float(start_mjd), end_mjd)
        except (InputError, OSError, ValueError):
            with suppress(OSError):
                path.unlink()
    return waiting
