import json
import math
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import monitor
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "vela.npy"
    events = [{"rotation": 70, "kind": "full_null"}]
    write_simulation(Scenario(nbin=1024, duration_s=12, events=events, lost_fraction=0), path)
    return path


def test_the_page_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    assert sorted([*re.findall(r"(?m)^\| `(\w+)", page), "Evidence", "PulseStack"]) == sorted(
        monitor.__all__
    )
    assert all(getattr(monitor, name) for name in monitor.__all__)


def test_pulses_are_read_and_weighed_as_the_command_does(cli, recording):
    stack = monitor.read_pulses(recording, pulses=[69, 70])
    np.testing.assert_array_equal(stack.flux, np.load(recording)[69:71])
    pulse, null = (monitor.bayes_factor(row, stack.period_s) for row in stack.flux)
    line = json.loads(cli("fit", recording, "-p", 69, "--json").stdout)
    assert (pulse.ln_bf, pulse.toa_s) == pytest.approx((line["ln_bf"], line["toa_s"]), rel=1e-3)
    assert null.ln_bf < 1 < pulse.ln_bf
    assert monitor.bayes_factor(np.roll(stack.flux[0], 512), phase=0).ln_bf == pulse.ln_bf
    assert math.isnan(monitor.bayes_factor(np.zeros(1024)).ln_bf)


def test_a_fit_gives_a_posterior_in_seconds(recording):
    [flux] = monitor.read_pulses(recording, pulses=[5]).flux
    result, evidence = monitor.fit(flux), monitor.bayes_factor(flux)
    assert result.log_bayes_factor == pytest.approx(evidence.ln_bf)
    assert result.posterior["toa_S0"].median() == pytest.approx(
        evidence.toa_s, abs=evidence.toa_error_s
    )


def test_a_replay_loads_as_tables(recording, tmp_path):
    monitor.replay(
        recording, tmp_path, settings={"alerts.background.live_seconds": np.float64(1e6)}
    )
    assert monitor.load_table(tmp_path, "events")["pulse"].tolist() == [70]
    assert monitor.load_table(tmp_path, "alerts")["level"].tolist() == ["watch"]
    assert monitor.load_table(tmp_path, "pulses")["status"].value_counts()["pulse"] == 133


@pytest.mark.parametrize(
    ("form", "keys"),
    [
        (lambda flux: flux, {"start_mjd": 57734.25}),
        (lambda flux: np.asfortranarray(1e6 + flux.astype(">f8")), {}),
        (lambda flux: (100 * flux).astype(np.int16)[:, None, None], {}),
        (lambda flux: flux.ravel(), {"tsamp_s": VELA_PERIOD_S / 1024}),
        (lambda flux: flux[:, 312:712], {"tsamp_s": VELA_PERIOD_S / 1024}),
    ],
    ids=["rotations", "wide", "psrchive", "series", "gated"],
)
def test_an_array_is_replayed_as_its_file_is(recording, tmp_path, form, keys):
    array = form(np.load(recording))
    np.save(tmp_path / "saved.npy", array)
    monitor.replay(array, tmp_path / "array", **keys)
    monitor.replay(tmp_path / "saved.npy", tmp_path / "file", **keys)
    np.testing.assert_array_equal(array, np.load(tmp_path / "saved.npy"))
    for table in ("pulses", "events", "toas"):
        ours, theirs = (monitor.load_table(tmp_path / each, table) for each in ("array", "file"))
        columns = ours.columns.difference(["file", "file_pulse"])
        assert ours[columns].equals(theirs[columns])
    events = monitor.load_table(tmp_path / "array", "events")
    assert events[["pulse", "file"]].to_numpy().tolist() == [[70, ""]]


def test_a_stack_keeps_its_times_and_gaps_and_a_masked_rotation_is_no_null(recording, tmp_path):
    stack = monitor.read_pulses(recording, pulses=set(range(134)) - {30, 31})
    monitor.replay(stack, tmp_path / "stack")
    monitor.replay(np.array([str(recording)]), tmp_path / "file")
    ours, theirs = (monitor.load_table(tmp_path / each, "events") for each in ("stack", "file"))
    assert ours["pulse"].tolist() == [70]
    assert ours["mjd"].tolist() == pytest.approx(theirs["mjd"].tolist(), abs=1e-10)

    masked = np.ma.array(np.load(recording))
    masked[70] = np.ma.masked
    monitor.replay(masked, tmp_path / "masked")
    assert monitor.load_table(tmp_path / "masked", "events").empty


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: monitor.replay(None, "out"), "paths should be .* not None"),
        (lambda: monitor.replay([1.5, 2.5], "out"), "NumPy array or a PulseStack, not 1.5"),
        (lambda: monitor.replay(np.ones((9, 4, 512)), "out"), r"shape is \(9, 4, 512\)"),
        (lambda: monitor.replay(np.ones((9, 512), complex), "out"), "complex"),
        (lambda: monitor.replay(np.ones((0, 512)), "out"), "empty"),
        (lambda: monitor.replay(np.ones((9, 512)), None), "out should be a path"),
        (lambda: monitor.replay("a.npy", "out", start_mjd=math.nan), "start_mjd should be finite"),
        (lambda: monitor.read_pulses(np.ones((9, 512))), "path should be a path"),
        (lambda: monitor.read_pulses("a.npy", tsamp_s="64us"), "tsamp_s should be a number"),
        (lambda: monitor.bayes_factor("a.npy"), "flux should be an array"),
        (lambda: monitor.bayes_factor(np.ones(512), settings=3), "a path or a mapping"),
        (lambda: monitor.fit(np.ones(512), shapelets=5), "shapelets should be a list"),
        (lambda: monitor.solve(None, "out"), "folder should be a path"),
        (lambda: monitor.load_table(None, "events"), "folder should be a path"),
        (lambda: monitor.load_fits(3), "folder should be a path"),
        (lambda: monitor.bayes_factor(np.ones((2, 512))), "one rotation"),
        (lambda: monitor.bayes_factor(np.ones(512), settings={"model.order": 3}), "model.orders"),
        (lambda: monitor.fit(np.arange(512.0) % 7, shapelets=[5, 5]), "sampler"),
        (lambda: monitor.load_table(".", "event"), "events"),
        (lambda: monitor.read_pulses("nowhere.npy"), "nowhere.npy"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(monitor.InputError, match=said):
        call()


def test_no_module_takes_the_name_of_a_public_function():
    """Importing a module `monitor.fit` would put it in the place of the function."""
    modules = {module.name for module in pkgutil.iter_modules(monitor.__path__)}
    assert "fitting" in modules
    assert not modules & set(monitor.__all__)
