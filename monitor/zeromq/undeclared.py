"""Noticing a sender that gives several polarisations and does not say so.

Each of its messages then seems two or four times too long, and the next begins within it. Data
that is only sent again would be the same both times, and this is not.
"""

import numpy as np

from monitor.errors import Rejected
from monitor.records.chunks import FluxChunk


class OverlapCheck:
    def __init__(self) -> None:
        self._rows: dict[int, tuple[int, bytes]] = {}
        """By the offset at which the next message would begin: `npol`, and the last one's row."""

    def check(self, chunk: FluxChunk) -> None:
        """Raise Rejected if the last message held more products than its header said."""
        flux = np.asarray(chunk.flux)
        npol, row = self._rows.get(chunk.offset, (1, b""))
        self._rows = {
            chunk.offset + len(flux) // each: (each, flux[len(flux) // each].tobytes())
            for each in (2, 4)
            if len(flux) % each == 0
        }
        if npol > 1 and row != flux[0].tobytes():
            raise Rejected(
                "values",
                f"the one before held {npol} times as many values as the offsets allow; "
                "if they are polarisations, give npol and pol_type",
            )
