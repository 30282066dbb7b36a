"""Notice a sender that gives several polarisations and does not say so.

Each of its messages then seems two or four times too long, and the next begins within it. A true
repeat would have the same values where the two overlap, and these messages do not.
"""

import numpy as np

from monitor.errors import Rejected
from monitor.records.chunks import FluxChunk


class OverlapCheck:
    """This class checks one sender's messages for undeclared polarisations."""

    def __init__(self) -> None:
        self._npol = 1
        """The messages seem to hold this many times the values that they declare."""
        self._next: dict[int, tuple[int, bytes]] = {}
        """This maps each offset at which the next message may begin to the npol that it implies.

        The last message's row at that offset goes with it.
        """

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
