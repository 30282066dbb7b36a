"""The status page of a real daemon, in headless Chromium."""

import base64
import json
import os
import re
import shutil
import weakref
from dataclasses import replace

import numpy as np
import pytest

from monitor.daemon.status_page.history import less_early_trend
from monitor.daemon.status_page.waterfall import ROTATIONS, Waterfall
from monitor.records.rotations import MEASUREMENT, Measured
from tests.notify.receivers import SECRET, Hook, channel
from tests.processes import wait_for
from tests.streams import QUIET_WEEK, simulate

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
MARKUP = "<img src=x><b>Vela</b>"


class Page:
    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def open(self, daemon):
        self.driver.get("about:blank")
        self.driver.get_log("browser")
        self.driver.get(daemon.url)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(n => n.textContent)"
        return self.run(script, selector)

    def shows(self, selector, text):
        return wait_for(lambda: any(text in each for each in self.texts(selector)), 30)

    def words(self):
        """All that can be seen."""
        return self.run("return document.body.innerText")

    def pulses(self, gallery):
        return [int(text.split()[-1]) for text in self.texts(f"{gallery} p:nth-child(2)")]

    def points(self, selector):
        path = self.run("return document.querySelector(arguments[0]).getAttribute('d')", selector)
        pairs = path.replace("h0", "").strip("MZ").replace("M", "L").split("L")
        return np.array([pair.split(",") for pair in pairs], float)

    def resize(self, width):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def complaints(self):
        """Errors in a script, refused content, and missing files. Not being ready is none."""
        return [e for e in self.driver.get_log("browser") if "/readyz" not in e["message"]]


@pytest.fixture(scope="module")
def page():
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, chromedriver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and chromedriver):
        pytest.skip("chromium or chromedriver is not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield Page(driver)


@pytest.mark.slow
def test_the_page_follows_a_glitch_says_when_the_daemon_is_lost_and_recovers(daemon, page):
    settings = (QUIET_WEEK, f'pulsar.name="{MARKUP}"', "ingest.idle_s=60")
    running = daemon(*settings)
    page.resize(1400)
    page.open(running)
    page.shows("#state", "Silent")
    page.shows("#level-summary", "A glitch would not be seen now.")
    assert page.texts("#pulsar") == [MARKUP]
    assert page.texts("h1 img, h1 b") == []

    glitch = {"epoch_s": 300, "delta_nu_over_nu": 1e-5}
    faults = [{"kind": "zeroed", "start_s": 100, "duration_s": 0.1}]
    events = [
        {"rotation": 3000, "kind": "full_null"},
        {"rotation": 3200, "kind": "quasi_null", "flux_ratio": 0.18},
    ]
    running.push(simulate(duration_s=600, snr=60, events=events, glitch=glitch, faults=faults))
    page.shows("#state", "Watching")
    page.shows("#level", "Glitch")
    page.shows("#level-summary", "The pulsar spun up")
    page.shows("#residuals", "spin-up")
    wait_for(lambda: len(page.points("#residuals .dots")) >= 120)
    page.shows("#frequency", "spin-up, MJD 57649.003")
    page.shows("#spin-note", "now 11.187")
    assert page.texts("#alerts .tag") == ["Glitch", "Warning", "Watch"]
    page.shows("#mismatches", "years behind this host's clock")
    page.driver.find_elements("css selector", "#counted button")[1].click()
    page.shows("#stack-title", "Null at 2016-09-18")
    heights_px = page.run(
        "return [...document.querySelectorAll('#stack path')].map(n => n.getBBox().height)"
    )
    assert len(heights_px) == 5
    assert heights_px[2] < min(heights_px[:2] + heights_px[3:]) / 2
    page.driver.find_element("css selector", "#stack button").click()
    assert page.pulses("#counted") == [3200, 3000]
    assert (
        page.words().count("once a year") == 4
    )  # For each alert: its words, and those to pass on.
    assert "by chance" not in page.words()
    assert len(page.texts("#snr circle")) == 2
    assert page.run("return document.querySelector('#simulated').hidden")

    downward_px = page.points("#residuals .dots")[:, 1]
    assert np.ptp(downward_px[:55]) < 0.15 * np.ptp(downward_px)
    assert downward_px[-1] - downward_px[55] > 0.85 * np.ptp(downward_px)
    usual_px, fit_px = (np.ptp(page.points(f"#counted .{c}")[:, 1]) for c in ("usual", "fit"))
    assert usual_px > fit_px > 0
    fits = "return [...document.querySelectorAll('#counted .fit')].map(n => !!n.getAttribute('d'))"
    assert page.run(fits) == [True, False]
    pixels = page.run(
        "const c = document.querySelector('canvas');"
        "return [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    )
    brightness = np.reshape(pixels, (ROTATIONS, -1, 4)).mean(axis=(0, 2))
    assert brightness.argmax() / len(brightness) == pytest.approx(0.5, abs=0.05)
    assert page.complaints() == []

    page.resize(360)
    wait_for(lambda: page.run("return document.documentElement.scrollWidth <= innerWidth"), 30)

    running.stop()
    page.shows("#trouble", "No answer from the monitor since")
    assert page.texts("#level") == ["Unknown"]
    again = daemon(*settings, f"http.listen={running.url.removeprefix('http://')}")
    page.shows("#level", "Glitch")
    wait_for(lambda: page.texts("#trouble") == [""], 30)
    page.open(again)
    page.shows("#vetoed", "Zeroed data")
    page.shows("#ago", "ago")
    page.shows("#residuals", "spin-up")
    assert page.pulses("#counted") == [3200, 3000]
    assert len(page.points("#counted .usual")) > 100
    assert page.complaints() == []


@pytest.mark.parametrize(("fault", "reason"), [("zeroed", "Zeroed data"), ("nan", "all NaN")])
def test_the_page_says_that_it_is_learning_and_why_it_is_blind(daemon, page, fault, reason):
    running = daemon("ingest.idle_s=60")
    page.open(running)
    faults = [{"kind": fault, "start_s": 90, "duration_s": 100}]
    chunks = simulate(duration_s=180, faults=faults)
    running.push(chunk for chunk in chunks if chunk.offset + len(chunk.flux) < 950)
    page.shows("#state", "Learning")
    page.shows("#level", "No alert")
    page.shows("#level-summary", "A spin-up is not tested yet. With no site, it cannot compare")
    running.push(chunk for chunk in chunks if chunk.offset + len(chunk.flux) >= 950)
    page.shows("#state", "Blind")
    page.shows("#reason", reason)
    assert page.complaints() == []


def test_an_open_alert_says_when_what_to_do_who_knows_and_what_to_pass_on(
    daemon, page, monkeypatch
):
    with Hook() as sound, Hook(500) as dead:
        monkeypatch.setenv("SOUND", sound.url)
        monkeypatch.setenv("DEAD", dead.url)
        running = daemon(
            "ingest.idle_s=60",
            channel("archive", kind="webhook", url_env="SOUND"),
            channel("pager", kind="webhook", url_env="DEAD"),
            channel("director", kind="webhook", url_env="SOUND", level="glitch"),
        )
        page.open(running)
        events = [{"rotation": 600, "kind": "broad"}, {"rotation": 601, "kind": "full_null"}]
        running.push(simulate(duration_s=70, events=events))
        page.shows("#level", "Warning")
        page.shows("#ago", " s ago")
        page.shows(".advice", "Stay on source")
        page.shows(".advice", "It has not reached everyone (pager)")
        page.shows(".told li", "Toldarchive")
        assert page.texts(".told li")[1:] == [
            "Not toldpager: the receiver answered HTTP 500",
            "Not sentdirector: it hears from glitch up",
        ]
        assert f"Time: MJD {sound.taken[0]['trigger_mjd']:.6f}" in page.texts(".message pre")[0]
        page.driver.find_element("css selector", ".message button").click()
        assert page.run("return getSelection().toString()") == page.texts(".message pre")[0]
        page.shows("#state", "Learning")
        assert "warning" not in page.texts("#reason")[0]
        assert len(set(re.findall(r"once (?:in [\d,]+ \w+|a year)", page.words()))) == 1
        assert SECRET not in page.words()
        dead.status = 200
        page.shows(".told li", "Toldpager")
    assert page.complaints() == []


def test_a_drill_is_called_one_and_never_hides_a_real_alert(daemon, page):
    running = daemon(QUIET_WEEK, "ingest.idle_s=60")
    page.open(running)
    running.push(replace(chunk, simulated=True) for chunk in simulate([100, 230], duration_s=30))
    page.shows("#drill", "This is a drill")
    page.shows(".message pre", "[TEST, SIMULATED] Vela: glitch warning")
    wait_for(lambda: page.pulses("#counted") == [230, 100])
    running.push(simulate([150], duration_s=30))
    page.shows("#drill", "A drill is on too")
    assert page.texts("#level") == ["Watch"]
    wait_for(lambda: page.pulses("#counted") == [150])
    assert "imulated" not in page.words()


def test_data_with_no_date_and_another_period_is_said_to_be_so(daemon, page):
    running = daemon(QUIET_WEEK, "ingest.idle_s=60")
    page.open(running)
    chunks = simulate([100, 230], duration_s=200, period_s=0.16)
    running.push(replace(chunk, mjd=0) for chunk in chunks)
    page.shows("#mismatches", "no date")
    page.shows("#mismatches", "folded at 160 ms, but the period of Vela is 89.39 ms")
    page.shows("#level-summary", "last at 36.8 s")
    page.shows("#frequency", "Days into the data")
    wait_for(lambda: page.pulses("#counted") == [230, 100])
    assert not re.search("1858|UTC|MJD", page.words())
    assert page.complaints() == []


def measured(first, count, bins=200, fill=None):
    table = np.zeros(count, MEASUREMENT)
    table["pulse"], table["period_s"], table["bin_s"] = first + np.arange(count), 0.1, 1e-4
    noise = np.random.default_rng(first).normal(size=(count, bins))
    return Measured(table, (noise if fill is None else np.full_like(noise, fill)).astype("f4"))


def rows_shown(waterfall):
    picture = json.loads(json.dumps(waterfall.picture(None), allow_nan=False))
    pixels = np.frombuffer(base64.b64decode(picture["pixels"]), np.uint8)
    return np.flatnonzero(pixels.reshape(ROTATIONS, -1).any(axis=1)).tolist()


def test_the_waterfall_lets_go_of_what_it_no_longer_shows():
    waterfall, held = Waterfall(), weakref.WeakValueDictionary()
    for pulse in range(1000):
        held[pulse] = piece = measured(pulse, 1)
        waterfall.add([piece])
    assert len(held) == len(rows_shown(waterfall)) == ROTATIONS


def test_the_waterfall_leaves_gaps_and_starts_afresh_with_other_bins():
    waterfall = Waterfall()
    waterfall.add([measured(0, 2), measured(5, 1)])
    assert rows_shown(waterfall) == [0, 4, 5]
    waterfall.add([measured(6, 2, bins=13)])
    assert rows_shown(waterfall) == [0, 1]


@pytest.mark.parametrize(("fill", "rows"), [(0.0, [0, 1]), (np.nan, []), (np.inf, [])])
def test_the_waterfall_takes_flux_that_is_flat_or_no_number(fill, rows):
    waterfall = Waterfall()
    waterfall.add([measured(0, 2, fill=fill)])
    assert rows_shown(waterfall) == rows


def test_a_bend_shows_beside_the_slope_of_a_wrong_period():
    step = np.arange(720.0)
    bend = -7e-6 * np.maximum(step - 400, 0)
    residuals = 1e-3 * step + bend
    residuals[50:90] = bend[50:90] = np.nan
    np.testing.assert_allclose(less_early_trend(residuals), bend, atol=1e-12)
