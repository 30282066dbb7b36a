"""The sites that a file of TOAs may name, held to tempo2's and PINT's lists."""

import math
from pathlib import Path

import pytest

from monitor.formats.joining import open_observation
from monitor.formats.recording import ReadOptions
from monitor.records.sites import DISPUTED_CODES, site_at, site_named
from tests.processes import in_process

FILES = Path(__file__).with_name("toas")
NO_RADIO_TELESCOPES = {"axis", "la_palma", "ps1", "magic", "lst", "hess", "hawc", "stl_bat"}
NO_RADIO_TELESCOPES |= {"virgo", "lho", "hanford", "llo", "livingston", "geo600", "kagra"}
# Both lists have lost a digit of this one's x, which puts it 1,300 km under the ground.
LEFT_OUT = NO_RADIO_TELESCOPES | {"mkiii"}


def misplaced(places_m):
    """Return the names that are unknown here, or over a kilometre from where the list has them."""
    assert len(places_m) > 150
    sites = {name: site_named(name) for name in places_m.keys() - DISPUTED_CODES.keys()}
    return {
        name
        for name, site in sites.items()
        if not site or math.dist(site.itrf_m, places_m[name]) > 1e3
    }


def rows_of(path):
    rows = (line.partition("#")[0].lower().split() for line in path.read_text().splitlines())
    return [row for row in rows if row]


def test_every_name_of_tempo2s_is_known_and_in_its_place(conda):
    folder = Path(conda["TEMPO2"]) / "observatory"
    places_m = {
        name: [float(metres) for metres in row[:3]]
        for row in rows_of(folder / "observatories.dat")
        if row[3] not in LEFT_OUT
        for name in row[3:5]
    }
    for code, *aliases in rows_of(folder / "aliases") + rows_of(folder / "tempo.aliases"):
        if code in places_m:
            places_m |= dict.fromkeys(aliases, places_m[code])
    assert misplaced(places_m) == {"-"}  # TEMPO's mark for a site with no code.


def test_every_name_of_pints_is_known_and_in_its_place():
    observatories = pytest.importorskip("pint.observatory").Observatory
    places_m = {}
    for name, aliases in observatories.names_and_aliases().items():
        place = observatories.get(name).earth_location_itrf()
        if place is not None and name not in LEFT_OUT and not name.endswith("_pre_2021"):
            # PINT gives some aliases to two sites, and only it can say which wins.
            own = [alias for alias in (name, *aliases) if observatories.get(alias).name == name]
            places_m |= dict.fromkeys(own, tuple(x.to_value("m") for x in place.geocentric))
    assert misplaced(places_m) == {"ar"}  # It is listed for both Algonquin and Acre Road.


def test_a_place_gets_no_code_that_only_one_program_knows():
    ooty = site_named("ort")
    assert ooty.code == "ort"
    assert site_at(*ooty.itrf_m).code == ""


def at_site(code, folder):
    path = folder / f"{code}.tim"
    lines = (FILES / "princeton.tim").read_text().splitlines(keepends=True)
    path.write_text("".join(code + line[1:] for line in lines))
    return path


@pytest.mark.parametrize(("code", "taken"), [("6", "tid43"), ("y", "chime"), ("0", "coe")])
def test_a_disputed_code_is_read_with_a_warning_that_names_its_meanings(
    code, taken, tmp_path, caplog
):
    recording = open_observation([at_site(code, tmp_path)], ReadOptions(0.089))
    assert [site.code for site, _ in recording.frame.systems] == [taken]
    assert f"{DISPUTED_CODES[code]}; it is taken as {taken}" in caplog.text


@pytest.mark.parametrize("code", ["2", "6"])
def test_the_setting_says_what_a_disputed_code_means(code, tmp_path):
    model = f"pulsar.ephemeris={FILES / 'before.par'}"
    words = "replay", at_site(code, tmp_path), "--set", model, "--out", tmp_path / "out"
    status, said, _ = in_process(*words, "--set", "pulsar.site=hobart")
    assert status == 0
    assert "Alerts: 1 glitch" in said
