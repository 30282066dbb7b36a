import json
import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from monitor.errors import InputError
from monitor.notify import voevent
from monitor.notify.notice import Origin, notice_of
from monitor.notify.text import body_of, message_of, title_of
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.settings.load import load
from monitor.settings.schema import Settings

WARNING = Alert("f-1", 1, Level.WARNING, "initial", "open", 57734.6, 57734.5, 1e-8, "Nulls.", (7,))
GLITCH = replace(
    WARNING, level=Level.GLITCH, pulses=(), spin_up=SpinUp(57734.5, 2.5, 1e-6, 1e-7, 9)
)
RETRACTION = replace(WARNING, record_number=3, type="retraction", state="retracted")


def notice(alert=WARNING, *overrides, tense="current", simulated=False):
    settings = load(Settings, None, overrides)
    return notice_of(alert, Origin(settings, tense, simulated, "http://127.0.0.1:9464"))


def voevent_of(told, *overrides):
    return voevent.voevent_of(told, load(Settings, None, overrides).notify.author)


def test_a_notice_says_what_happened_how_unlikely_it_is_and_where_to_look():
    told = notice(GLITCH, "notify.telescope=Mt Pleasant")
    assert told.pop("alert_datetime").endswith("Z")
    assert told == {
        "id": "f-1",
        "record_number": 1,
        "alert_tense": "current",
        "alert_type": "initial",
        "mission": "Mt Pleasant",
        "instrument": "glitch-monitor",
        "messenger": "EM",
        "trigger_time": "2016-12-12T12:00:00.000000Z",
        "trigger_time_error": 2.5,
        "ra": pytest.approx(15 * (8 + 35 / 60 + 20.611 / 3600), abs=1e-5),
        "dec": pytest.approx(-(45 + 10 / 60 + 34.875 / 3600), abs=1e-5),
        "far": 1e-8,
        "additional_info": "Nulls.",
        "version": 1,
        "pulsar": "Vela",
        "level": "glitch",
        "state": "open",
        "simulated": False,
        "trigger_mjd": 57734.5,
        "time_scale": "UTC",
        "delta_nu_over_nu": 1e-6,
        "delta_nu_over_nu_error": 1e-7,
        "status_page": "http://127.0.0.1:9464",
    }


def test_the_schema_for_gcn_lists_every_key_that_is_our_own():
    schema = json.loads((Path(__file__).parents[2] / "configs/gcn-notice.schema.json").read_text())
    spin_up = SpinUp(57734.5, 2.5, 1e-6, 1e-7, 9, 57734, 57735, True, 57734.5, (2e-6,))
    origin = Origin(load(Settings, None, []), "current", page_url="http://a", caveats=("Old.",))
    origin = replace(origin, captures={GLITCH.id: "/results/captures/a"})
    keys = list(notice_of(replace(WARNING, spin_up=spin_up), origin))
    assert list(schema["properties"]) == ["$schema", *keys[keys.index("version") :]]


def test_people_are_told_the_same_in_words():
    told = notice(WARNING, "notify.page_url=https://monitor.example.org")
    assert title_of(told) == "Vela: glitch warning"
    *facts, advice, page, signature = body_of(told).splitlines()
    assert [*facts, page, signature] == [
        "Nulls.",
        "Time: MJD 57734.500000 UTC",
        "Position: RA 08:35:20.6, Dec -45:10:34.9 (J2000)",
        "Status page: https://monitor.example.org",
        "Alert f-1, record 1",
    ]
    assert advice.startswith("What to do: Check")
    assert "What to do" not in body_of(notice(RETRACTION)) + body_of(notice(tense="test"))
    assert message_of(told).splitlines() == ["Vela: glitch warning", *facts, signature]
    assert "Beware: It is old." in body_of(told | {"caveats": ["It is old."]})
    assert title_of(notice(GLITCH)) == "Vela: glitch detected"
    assert title_of(notice(RETRACTION)) == "Vela: glitch warning retracted"


def test_what_is_not_real_and_present_says_so_in_every_form():
    told = notice(tense="archival", simulated=True)
    assert title_of(told).startswith("[ARCHIVAL, SIMULATED] ")
    assert "not happening now.\nSimulated data. Nulls." in body_of(told)
    for unreal in (told, notice(tense="test"), notice(simulated=True)):
        assert ElementTree.fromstring(voevent_of(unreal)).get("role") == "test"


@pytest.mark.parametrize("name", ["vela", "PSR J0835-4510", "B0833-45", "J0537-6910", "Vela X-1"])
def test_only_vela_is_given_the_position_of_vela(name):
    assert ("ra" in notice(WARNING, f"pulsar.name={name}")) == (
        name[-1] != "1" and "537" not in name
    )


def test_a_position_is_taken_in_degrees_or_as_in_a_par_file():
    for ra, dec in (("05:30:00", "-00:30:00.0"), ("82.5", "-0.5")):
        told = notice(WARNING, f"pulsar.ra={ra}", f"pulsar.dec={dec}")
        assert (told["ra"], told["dec"]) == (82.5, -0.5)
    assert "RA 05:30:00.0, Dec -00:30:00.0" in body_of(told)
    with pytest.raises(InputError, match="both ra and dec"):
        notice(WARNING, "pulsar.ra=1")


def test_a_rate_that_is_not_finite_is_left_out_of_the_json():
    told = notice(replace(WARNING, far_hz=math.inf))
    assert "far" not in json.loads(json.dumps(told, allow_nan=False))


def test_a_voevent_carries_the_facts_and_cites_what_it_retracts():
    first = ElementTree.fromstring(voevent_of(notice(WARNING, "pulsar.name=Vela")))
    assert first.tag == "{http://www.ivoa.net/xml/VOEvent/v2.0}VOEvent"
    assert first.get("role") == "observation"
    assert float(first.find("What/Param[@name='far']").get("value")) == 1e-8
    assert first.findtext(".//ISOTime") == "2016-12-12T12:00:00.000000"
    assert float(first.findtext(".//C2")) == pytest.approx(-45.17635)
    last = ElementTree.fromstring(voevent_of(notice(RETRACTION)))
    assert first.get("ivorn") in [e.text for e in last.findall(".//EventIVORN[@cite='retraction']")]
    assert last.get("ivorn") != first.get("ivorn")


def test_a_name_from_a_file_stays_text_in_a_voevent():
    packet = ElementTree.fromstring(voevent_of(notice() | {"pulsar": "<a> & é\x01"}))
    assert packet.findtext("Why/Name") == "<a> & é"


def test_a_voevent_names_its_author():
    author = "notify.author={ivorn: 'ivo://utas.example/vela', name: On call, email: a@example.org}"
    packet = ElementTree.fromstring(voevent_of(notice(WARNING, "notify.telescope=Hobart"), author))
    assert packet.get("ivorn") == "ivo://utas.example/vela/Hobart/Vela/current#f-1.1"
    assert packet.findtext("Who/AuthorIVORN") == "ivo://utas.example/vela"
    assert [each.text for each in packet.find("Who/Author")][1:] == [
        "Hobart",
        "On call",
        "a@example.org",
    ]
    assert ElementTree.fromstring(voevent_of(notice())).findtext("Who/AuthorIVORN")
    with pytest.raises(InputError, match=r"notify\.author\.ivorn.*ivo://example"):
        notice(WARNING, "notify.author.ivorn=utas.edu.au")


def test_data_with_no_date_is_given_none():
    told = notice(replace(WARNING, mjd=0.01, trigger_mjd=0.01))
    assert "1858" not in json.dumps(told | {"alert_datetime": ""}) + body_of(told)
    assert ElementTree.fromstring(voevent_of(told)).find(".//ISOTime") is None
