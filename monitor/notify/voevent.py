"""Write a notice as a VOEvent 2.0 packet."""

import re
from xml.etree.ElementTree import Element, SubElement, tostring

from monitor.notify.notice import Notice, is_real
from monitor.notify.text import title_of
from monitor.settings.notify import AuthorSettings

_NAMESPACE = "http://www.ivoa.net/xml/VOEvent/v2.0"
_COORDINATES = "UTC-ICRS-TOPO"
_PARAMS = {
    "id": {},
    "record_number": {"dataType": "int"},
    "alert_tense": {},
    "alert_type": {},
    "level": {},
    "state": {},
    "simulated": {},
    "far": {"dataType": "float", "unit": "Hz", "ucd": "arith.rate;stat.falsePositive"},
    "trigger_mjd": {"dataType": "float", "unit": "d", "ucd": "time.epoch"},
    "time_scale": {"ucd": "time.scale"},
    "epoch_tdb_mjd": {"dataType": "float", "unit": "d", "ucd": "time.epoch;pos.barycenter"},
    "delta_nu_over_nu": {"dataType": "float"},
    "delta_nu_over_nu_error": {"dataType": "float", "ucd": "stat.error"},
    "gap_start_mjd": {"dataType": "float", "unit": "d", "ucd": "time.start"},
    "gap_end_mjd": {"dataType": "float", "unit": "d", "ucd": "time.end"},
    "clock_step_ruled_out": {},
}
# A file's header may name its pulsar with characters that XML cannot hold.
_FORBIDDEN = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def voevent_of(notice: Notice, author: AuthorSettings) -> bytes:
    root = Element(
        "voe:VOEvent",
        {"xmlns:voe": _NAMESPACE},
        version="2.0",
        role="observation" if is_real(notice) else "test",
        ivorn=_ivorn(notice, notice["record_number"], author),
    )
    _who(_add(root, "Who"), notice, author)
    what = _add(root, "What")
    for name, attributes in _PARAMS.items():
        if name in notice:
            _add(what, "Param", name=name, value=str(notice[name]), **attributes)
    for sentences in (notice["additional_info"], *notice.get("caveats", ())):
        _add(what, "Description", sentences)
    _where_when(_add(_add(root, "WhereWhen"), "ObsDataLocation"), notice)
    _add(_add(root, "Why"), "Name", notice["pulsar"])
    if notice["record_number"] > 1:
        cite = "retraction" if notice["alert_type"] == "retraction" else "supersedes"
        citations = _add(root, "Citations")
        # A channel may not have been sent every record, so all the earlier ones are cited.
        for earlier in range(1, notice["record_number"]):
            _add(citations, "EventIVORN", _ivorn(notice, earlier, author), cite=cite)
    _add(root, "Description", title_of(notice))
    if "status_page" in notice:
        _add(root, "Reference", uri=notice["status_page"])
    return _FORBIDDEN.sub(b"", tostring(root, encoding="UTF-8", xml_declaration=True))


def _who(who: Element, notice: Notice, author: AuthorSettings) -> None:
    _add(who, "AuthorIVORN", author.ivorn)
    _add(who, "Date", notice["alert_datetime"])
    speaker = notice.get("mission", notice["instrument"])
    contact = _add(who, "Author")
    details = {"title": speaker, "shortName": speaker}
    for tag, text in (details | {"contactName": author.name, "contactEmail": author.email}).items():
        if text:
            _add(contact, tag, text)


def _where_when(location: Element, notice: Notice) -> None:
    _add(location, "ObservatoryLocation", id="GEOSURFACE")
    observation = _add(location, "ObservationLocation")
    _add(observation, "AstroCoordSystem", id=_COORDINATES)
    coordinates = _add(observation, "AstroCoords", coord_system_id=_COORDINATES)
    if "trigger_time" in notice:
        time = _add(coordinates, "Time", unit="s")
        _add(_add(time, "TimeInstant"), "ISOTime", notice["trigger_time"].removesuffix("Z"))
        if "trigger_time_error" in notice:
            _add(time, "Error", notice["trigger_time_error"])
    if "ra" in notice:
        position = _add(coordinates, "Position2D", unit="deg")
        _add(position, "Name1", "RA")
        _add(position, "Name2", "Dec")
        values = _add(position, "Value2")
        _add(values, "C1", notice["ra"])
        _add(values, "C2", notice["dec"])
        _add(position, "Error2Radius", 0)


def _ivorn(notice: Notice, record_number: int, author: AuthorSettings) -> str:
    names = (notice.get("mission"), notice["pulsar"], notice["alert_tense"])
    # Comet accepts no + in an IVORN.
    plain = (name.replace("+", "p") for name in names if name)
    stream = "/".join(re.sub(r"[^A-Za-z0-9.-]+|^\.+$", "_", name) for name in plain)
    return f"{author.ivorn}/{stream}#{notice['id']}.{record_number}"


def _add(parent: Element, tag: str, text: object = None, /, **attributes: str) -> Element:
    element = SubElement(parent, tag, attributes)
    element.text = None if text is None else str(text)
    return element
