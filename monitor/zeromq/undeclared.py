"""Noticing a sender that gives several polarisations and does not say so.

Each of its messages then seems two or four times too long, and the next begins within it. Data
that is only sent again would be the same both times, and this is not.
"""

import numpy as np

from monitor.errors import Rejected
from monitor.records.chunks import FluxChunk


class OverlapCheck:
    """This follows one sender's messages."""

    def __init__(self) -> None:
        self._npol = 1
        """The products that they seem to hold, beyond those that they declare."""
        self._next: dict[int, tuple[int, bytes]] = {}
        """Where the next would begin for each such number, and the last message's row there."""

    def check(self, chunk: FluxChunk) -> None:
        """Raise Rejected from the first such overlap until a message follows on as it should."""
        flux = np.asarray(chunk.flux)
        if chunk.offset in self._next:
            npol, row = self._next[chunk.offset]
            self._npol = 1 if row == flux[0].tobytes() else npol
        self._next = {chunk.offset + len(flux): (1, b"")}
        for npol in (2, 4):
            if len(flux) % npol == 0:
                rows = len(flux) // npol
                self._next[chunk.offset + rows] = npol, flux[rows].tobytes()
        if self._npol > 1 and chunk.stokes is None:
            raise Rejected(
                "values",
                f"it holds {self._npol} times as many values as the offsets allow; "
                "if they are polarisations, give npol and pol_type",
            )
