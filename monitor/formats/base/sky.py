"""The site and the position in a header. Writers put zeros, or stars, for what they lack."""

from monitor.records.sites import Site, degrees_of
from monitor.records.timing import Frame, System


def stated_frame(site: Site | None, ra: str, dec: str) -> Frame:
    """The position is as hh:mm:ss and dd:mm:ss."""
    hours, degrees = degrees_of(ra), degrees_of(dec)
    position = None
    if hours is not None and degrees is not None and (hours or degrees) and abs(degrees) <= 90:
        position = 15 * hours, degrees
    return Frame(systems=(System(site),), position=position)
