import math

import numpy as np
import pytest

from monitor.records.epoch import Epoch
from monitor.records.sites import _SITES, BARYCENTRE, site_at, site_named
from monitor.settings.schema import PulsarSettings
from monitor.timing.barycentre import delay_s
from tests.timing.nights import MJD, to_barycentre_s


def test_the_delay_is_astropys_over_years_but_for_the_suns_shapiro_delay():
    times_s = np.random.default_rng(0).uniform(-3e8, 2e8, 200)
    site, vela = site_named("Parkes"), PulsarSettings().position
    ours_s = [delay_s(site, vela, Epoch(MJD, 0).after(time_s)) for time_s in times_s]
    assert np.abs(ours_s - to_barycentre_s(times_s)).max() < 15e-6


@pytest.mark.parametrize("name", ["7", "PKS", " parkes ", "-32.9984 148.2635 415"])
def test_a_site_is_known_by_name_code_or_place(name):
    assert site_named(name).code == "pks"


def test_other_places_have_no_code_and_nonsense_is_no_place():
    assert site_named("-30, 140, 100").code == ""
    assert site_named("@") == BARYCENTRE
    assert [site_named("atlantis"), site_named("148 -33 415"), site_at(0, 0, 0)] == [None] * 3


def test_each_code_is_pints_for_the_same_place():
    observatories = pytest.importorskip("pint.observatory").Observatory
    known = {
        alias.lower(): name
        for name, aliases in observatories.names_and_aliases().items()
        for alias in (name, *aliases)
    }
    sites = set(_SITES.values())
    assert {site.code for site in sites} <= known.keys()
    for site in sites:
        place = observatories.get(known[site.code]).earth_location_itrf()
        assert math.dist([x.to_value("m") for x in place.geocentric], site.itrf_m) < 1e3
