"""Draw the flux of the latest rotations as a picture for the page."""

import base64
from typing import Any

import numpy as np

from monitor.daemon.status_page.json_values import numbers
from monitor.records.arrays import Floats
from monitor.records.rotations import Measured
from monitor.report.data.profiles import above_common_baseline, column_times_ms, columns, noise_of

ROTATIONS = 96
# Flux goes as one byte a pixel: 0 for none, 1 for flux that has fallen further below the baseline
# than noise can take it, and 2 to 255 from the floor to the ceiling.
_FALLEN_SIGMA = -5.0
_FLOOR_SIGMA = -1.0
_LEAST_CEILING_SIGMA = 5.0


class Waterfall:
    """The waterfall refers to the pipeline's own arrays, which never change once measured."""

    def __init__(self) -> None:
        self._pieces: tuple[Measured, ...] = ()
        """The tuple is only ever replaced whole, so that another thread may read it."""
        self._rotations = 0

    def add(self, measured: list[Measured]) -> None:
        pieces = self._pieces + tuple(measured)
        first = 0
        for piece in measured:
            self._rotations += len(piece.table)
        while pieces and self._rotations - len(pieces[first].table) >= ROTATIONS:
            self._rotations -= len(pieces[first].table)
            first += 1
        self._pieces = pieces[first:]

    @np.errstate(all="ignore")
    def picture(self, profile: Floats | None) -> dict[str, Any] | None:
        """Return the picture, whose first row is the newest rotation, or None if there is none."""
        pieces = [piece for piece in self._pieces if len(piece.table)]
        if not pieces:
            return None
        newest = pieces[-1].table[-1]
        bins = pieces[-1].windows.shape[1]
        pieces = [piece for piece in pieces if piece.windows.shape[1] == bins]
        ages = newest["pulse"] - np.concatenate([p.table["pulse"][-ROTATIONS:] for p in pieces])
        shown = (ages >= 0) & (ages < ROTATIONS)
        rows = columns(np.concatenate([piece.windows[-ROTATIONS:] for piece in pieces])[shown])
        flux = np.full((ROTATIONS, rows.shape[1]), np.nan)
        flux[ages[shown]] = above_common_baseline(rows / noise_of(rows))

        present = np.isfinite(flux)
        peaks = flux[present.all(axis=1)].max(axis=1)
        ceiling = max(np.ceil(1.2 * np.median(peaks)) if len(peaks) else 0, _LEAST_CEILING_SIGMA)
        shade = np.clip((flux - _FLOOR_SIGMA) / (ceiling - _FLOOR_SIGMA), 0, 1)
        pixels = np.select([~present, flux < _FALLEN_SIGMA], [0, 1], 2 + 253 * shade)
        pixels = pixels.astype(np.uint8)
        usual = columns(profile) if profile is not None and len(profile) == bins else np.empty(0)
        return {
            "pulse": int(newest["pulse"]),
            "rotations": ROTATIONS,
            "period_s": float(newest["period_s"]),
            "half_window_ms": float(column_times_ms(bins, float(newest["bin_s"]))[-1]),
            "range_sigma": [_FLOOR_SIGMA, float(ceiling)],
            "pixels": base64.b64encode(pixels.tobytes()).decode(),
            "usual": numbers((usual - usual.min()) / np.ptp(usual), 3) if len(usual) else [],
        }
