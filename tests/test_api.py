import json
import math
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import monitor
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation

# This runs in a fresh process, as pytest and earlier tests have changed their own.
USE_THE_API = """
import gc, logging, os, random, signal, sys, warnings
# These libraries add warning filters and loggers of their own as anybody imports them.
import bilby, dill, matplotlib, numpy as np, scipy.stats

def state():
    loggers = map(logging.getLogger, ["", "monitor", "bilby", "py.warnings"])
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "streams": (sys.stdout, sys.stderr, os.fstat(1).st_ino),
        "logging": [(log.level, log.propagate, [*log.handlers], [*log.filters]) for log in loggers],
        "warnings": ([*warnings.filters], warnings.showwarning),
        "matplotlib": {key: repr(value) for key, value in dict.items(matplotlib.rcParams)},
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "NumPy's errors": np.geterr(),
        "NumPy's seed": [np.asarray(part).tolist() for part in np.random.get_state()],
        "Python's seed": random.getstate(),
        "bilby's seed": bilby.core.utils.random.rng.bit_generator.state,
        "cores": (os.sched_getaffinity(0), os.nice(0), sys.getswitchinterval()),
        "garbage collector": (gc.isenabled(), gc.get_threshold()),
        "blocked modules": [name for name, module in sys.modules.items() if module is None],
    }

before = state()
for step in sys.argv[1:]:
    exec(step)
    changed = [what for what, now in state().items() if now != before[what]]
    assert not changed, f"{step} changed {changed}"
"""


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


@pytest.mark.slow
def test_the_api_leaves_the_users_process_as_it_was(cli, recording, tmp_path):
    toas = Path(__file__).parent / "formats/toas"
    model = {"pulsar.ephemeris": str(toas / "before.par")}
    cli("fit", recording, "-p", 5, "--outdir", tmp_path / "fits")
    steps = [
        "import monitor",
        f"flux = monitor.read_pulses({str(recording)!r}).flux",
        "monitor.bayes_factor(flux[5])",
        "monitor.fit(flux[5])",
        "monitor.fit(flux[5], shapelets=[1], sampler='dynesty', sampler_kwargs={'nlive': 30})",
        "monitor.replay(flux, 'pulses')",
        "monitor.load_table('pulses', 'events')",
        "monitor.load_fits('fits')",
        f"monitor.replay({str(toas / 'recovery.tim')!r}, 'toas', settings={model!r})",
        "monitor.solve('toas', 'solution')",
    ]
    # The tests set a limit on threads, which would hide the API's setting the same one.
    env = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    command = [sys.executable, "-c", USE_THE_API, *steps]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
