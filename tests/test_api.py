import json
import math
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import monitor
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
    ("call", "said"),
    [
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
