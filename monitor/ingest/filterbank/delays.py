"""Plan the dedispersion of a stream: its delays, its blocks and the channels that are masked."""

import numpy as np

from monitor.errors import Rejected
from monitor.records.arrays import Flags, Floats, Integers
from monitor.records.chunks import Band, dispersion_delay_s
from monitor.settings.band import BandSettings, channels_in

# A block is whole rotations, as near to this time as may be. A verdict waits for it.
_BLOCK_S = 0.35
_MOST_SLOTS = 16
_FEWEST_SLOT_SAMPLES = 16
_MOST_BLOCK_VALUES = 1 << 28
_MOST_SWEEP_SAMPLES = 1 << 24


class Plan:
    """A plan holds what is fixed for one band and sampling time."""

    def __init__(
        self, band: Band, dm: float, period_s: float, samples: float, settings: BandSettings
    ) -> None:
        """Plan for rotations of so many `samples`, or raise Rejected if that cannot be done."""
        self.mhz = mhz = band.frequencies_mhz()
        delays = dispersion_delay_s(0 if band.dedispersed else dm, mhz) * samples / period_s
        rotations = max(1, round(_BLOCK_S / period_s))
        if delays.max() > _MOST_SWEEP_SAMPLES:
            raise Rejected(
                "bins",
                f"DM {dm:g} sweeps over {delays.max():.3g} samples; check pulsar.dm, and that "
                "the frequencies are in MHz",
            )
        if rotations * samples * band.nchan > _MOST_BLOCK_VALUES:
            raise Rejected(
                "bins",
                f"{band.nchan} channels of {samples:.3g} samples to a rotation are too many; "
                "check the period, or average them",
            )
        self.delays: Integers = np.rint(delays).astype(np.int64)
        self.slots = min(_MOST_SLOTS, round(samples / _FEWEST_SLOT_SAMPLES))
        self.lag_slots: Integers = np.rint(delays * self.slots / samples).astype(np.int64)
        edges = np.arange(rotations * self.slots + 1) * samples / self.slots
        self.edges: Integers = np.rint(edges).astype(np.int64)
        self.allowed = _allowed(mhz, settings)
        self.automatic = settings.auto_mask


def _allowed(mhz: Floats, settings: BandSettings) -> Flags:
    allowed = np.ones(len(mhz), np.bool_)
    for channels in map(channels_in, settings.mask):
        if channels.stop > len(mhz):
            raise Rejected(
                "header",
                f"it has channels 0 to {len(mhz) - 1}, and no {channels[-1]}; "
                "correct ingest.channels.mask",
            )
        allowed[channels.start : channels.stop] = False
    for ends in settings.mask_mhz:
        allowed &= (mhz < min(ends)) | (mhz > max(ends))
    if not allowed.any():
        raise Rejected("header", "ingest.channels masks all of its channels; leave some in")
    return allowed
