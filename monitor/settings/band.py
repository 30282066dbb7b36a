"""Define the settings under `ingest.channels`, and the limits of a radio band."""

import re
from typing import Annotated

from pydantic import AfterValidator

from monitor.settings.load import Section

MOST_CHANNELS = 1 << 15
LOWEST_MHZ = 1.0
HIGHEST_MHZ = 1e6
MOST_RM = 1e6


def channels_in(entry: str) -> range:
    """Return the channels that an entry of `mask` names."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", entry)
    channels = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not channels:
        raise ValueError(f"{entry!r} should be a channel or a rising range, like 7 or 100-120")
    return channels


def _check_entry(entry: str) -> str:
    channels_in(entry)
    return entry


class BandSettings(Section):
    mask: tuple[Annotated[str, AfterValidator(_check_entry)], ...] = ()
    """Mask these channels, counted from 0 in the data's order: `[0, 7, 100-120]`."""
    mask_mhz: tuple[tuple[float, float], ...] = ()
    """Mask the channels centred in these ranges: `[[1525, 1560]]`."""
    auto_mask: bool = True
    """Mask a channel while it shows RFI."""
