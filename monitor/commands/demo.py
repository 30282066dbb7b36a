"""`demo` has a simulated telescope send the 2016 glitch to the daemon, or two to a network."""

import argparse
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from rich.console import Console

from monitor.commands.foreground import narration, stop_signals
from monitor.commands.options import add_settings_options, positive
from monitor.commands.report import write_report
from monitor.commands.terminal import lines_of, print_summary
from monitor.daemon.network_service import start_network
from monitor.daemon.service import Daemon, Looping, start
from monitor.daemon.watch import Listener
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert, Level
from monitor.records.arrays import DAY_S
from monitor.records.dates import duration
from monitor.records.findings import Findings
from monitor.settings.load import load
from monitor.settings.network import MemberSettings, NetworkSettings
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.store.writer import Run

_SETTINGS = (
    "ingest.endpoint=tcp://127.0.0.1:*",
    "ingest.socket=pull",
    "ingest.bind=true",
    "http.listen=127.0.0.1:0",
    "alerts.background.events=0",
    "alerts.background.live_seconds=604800",
    "alerts.background.assume_lognormal=true",
)
_MEMBER_SETTINGS = (
    "publish.endpoint=tcp://127.0.0.1:*",
    "http.listen=",
    "capture.enabled=false",
    "follow_up.enabled=false",
    "follow_up.solve=false",
    "ingest.idle_s=2",
)
_INTRODUCTION = """\
A simulated telescope sends 48 minutes of Vela over ZeroMQ, {speed:g} times faster than real time.
The flux is simulated. Its faint pulses have the times and Bayes factors published for
12 December 2016, when the pulsar glitched at 11:38:23 UTC. As background the demo assumes a quiet
week of log-normal pulses, with no event. Real Vela may have more faint pulses than those.
"""
_OF_NETWORK = """\
Here two such dishes, east and west, see the same pulses, and a network combines their daemons.
West's receiver drops out for one rotation every five minutes, and its clock is three rotations out.
"""
_OF_STRONG_FLICKER = """
In 2016 the flicker was weak, and the null that raises a warning came only 3 s before the glitch.
Here is an invented, stronger flicker than Vela has been seen to have, with the same background.
In this simulation, about one pulse a minute dims to 22%, and the glitch comes at {epoch_s:,.0f} s.\
"""
_SCENARIO = Path(str(files("monitor.simulator") / "vela-2016.yaml"))
_STRONG_FLICKER = _SCENARIO.with_name("strong-flicker.yaml")
_DROPOUTS = {"kind": "off_source", "duration_s": VELA_PERIOD_S, "every_s": 3356 * VELA_PERIOD_S}
# The last messages may still be on their way when the sender ends.
_DRAINED_S = 0.5

Playing = tuple[Looping, str | None, Callable[[Callable[[], bool]], None]]
"""A demo is played by a loop, the URL of its page, and a function that runs the loop until the data
ends or the user interrupts it."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: a temporary folder, with no capture"
    )
    parser.add_argument(
        "--speed", type=positive, default=150.0, metavar="X", help="times real time (default: 150)"
    )
    parser.add_argument(
        "--keep-serving", action="store_true", help="keep the status page up until Ctrl-C"
    )
    parser.add_argument("--network", action="store_true", help="show two dishes that watch as one")
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    # Nobody would remove a capture's gigabytes from a temporary folder.
    capture = [] if args.out else ["capture.enabled=false"]
    settings = load(Settings, args.config, [*_SETTINGS, *capture, *args.set])
    if args.keep_serving and not settings.http.listen:
        raise InputError("--keep-serving needs an address in http.listen")
    folder = args.out or Path(tempfile.mkdtemp(prefix="glitch-monitor-demo-"))
    print(_INTRODUCTION.format(speed=args.speed) + _OF_NETWORK * args.network, flush=True)
    with stop_signals() as stop, ExitStack() as terminal:
        listeners = [terminal.enter_context(narration())]
        dishes = _two_dishes if args.network else _one_dish
        with dishes(settings, folder, listeners, args.speed) as (loop, url, play):
            if url:
                hint = "" if args.keep_serving else " (--keep-serving keeps it up afterwards)"
                print(f"Status page: {url}/{hint}")
                print(f"Metrics: {url}/metrics", flush=True)
            play(stop.is_set)
            terminal.close()  # The last findings are printed before the summary.
            print()
            print_summary(folder, details=False)
            if not stop.is_set():
                write_report(folder)
            if not (args.network or stop.is_set()):
                _show_early_warning(settings)
            if args.keep_serving and not stop.is_set():
                print(f"Still serving {url}/ until Ctrl-C.", flush=True)
                loop.run(stop.is_set)


def _show_early_warning(settings: Settings) -> None:
    """Run a stronger flicker through the pipeline, and print its first warning and glitch alert.

    Nothing is stored or sent, so the folder, the page and the channels hold only the 2016 glitch.
    """
    # The simulator is slow to import, and would delay the daemon's start.
    from monitor.simulator.scenario import Scenario
    from monitor.simulator.telescope import observe

    scenario = load(Scenario, _STRONG_FLICKER)
    assert scenario.glitch
    epoch_s = scenario.glitch.epoch_s
    print(_OF_STRONG_FLICKER.format(epoch_s=epoch_s), flush=True)
    pipeline = Pipeline(settings)
    firsts: dict[Level, Alert] = {}
    for chunk in observe(scenario):
        for alert in pipeline.feed(chunk).alerts:
            if alert.level >= Level.WARNING:
                firsts.setdefault(alert.level, alert)
    for line in lines_of(Findings(alerts=tuple(firsts.values()))):
        Console(soft_wrap=True).print(line)
    warning = firsts.get(Level.WARNING)
    lead_s = epoch_s - (warning.mjd - scenario.start_mjd) * DAY_S if warning else 0
    if lead_s > 0:
        print(f"The warning came {duration(lead_s)} before this simulated glitch.")
    else:
        print("With these settings, no warning came before this simulated glitch.")


@contextmanager
def _one_dish(
    settings: Settings, folder: Path, listeners: Sequence[Listener], speed: float
) -> Iterator[Playing]:
    this_run = Run("demo", "the 2016 glitch", settings, simulated=True)
    with start(this_run, folder, listeners) as daemon:
        yield daemon.loop, daemon.url, partial(_watch_telescope, daemon, _SCENARIO, settings, speed)


@contextmanager
def _two_dishes(
    settings: Settings, folder: Path, listeners: Sequence[Listener], speed: float
) -> Iterator[Playing]:
    east = yaml.safe_load(_SCENARIO.read_text()) | {"nbin": 2048, "polarisation": None}
    west = east | {"dish": 1, "nbin": 1024, "phase": 0.3}
    west["start_mjd"] += 3 * VELA_PERIOD_S / DAY_S
    west["faults"] = [_DROPOUTS | {"start_s": 2000 * VELA_PERIOD_S}]
    logging.getLogger("monitor.daemon.loop").setLevel(logging.WARNING)  # Only the network speaks.
    closed = threading.Event()
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        stack.callback(closed.set)
        dishes = {
            name: _Dish(threads, folder / name, scenario, speed, closed)
            for name, scenario in (("east", east), ("west", west))
        }
        members = {name: MemberSettings(endpoint=dish.endpoint) for name, dish in dishes.items()}
        settings = settings.model_copy(update={"network": NetworkSettings(members=members)})
        this_run = Run("network", "the 2016 glitch at east and west", settings, simulated=True)
        watch, url = stack.enter_context(start_network(this_run, folder, listeners))

        def is_over() -> bool:
            return all(dish.has_sent() for dish in dishes.values()) and watch.is_level

        def play(interrupted: Callable[[], bool]) -> None:
            for dish in dishes.values():
                dish.may_send.set()
            watch.run(lambda: interrupted() or is_over())

        yield watch, url, play


class _Dish:
    """A dish runs a member's daemon and its simulated telescope, on a thread of its own."""

    def __init__(
        self,
        threads: ThreadPoolExecutor,
        folder: Path,
        scenario: dict[str, object],
        speed: float,
        closed: threading.Event,
    ) -> None:
        self.may_send = threading.Event()
        self._sent = threading.Event()
        published: Future[str | None] = Future()

        def work() -> None:
            settings = load(Settings, None, [*_SETTINGS, *_MEMBER_SETTINGS])
            this_run = Run("demo", "the 2016 glitch", settings, simulated=True)
            with start(this_run, folder, []) as daemon:
                (path := folder / "scenario.yaml").write_text(yaml.safe_dump(scenario))
                published.set_result(daemon.published)
                daemon.loop.run(lambda: self.may_send.is_set() or closed.is_set())
                _watch_telescope(daemon, path, settings, speed, closed.is_set)
                self._sent.set()
                daemon.loop.run(closed.is_set)

        self._work = threads.submit(work)
        either: list[Future[Any]] = [published, self._work]
        wait(either, return_when=FIRST_COMPLETED)
        self.has_sent()
        self.endpoint = published.result()

    def has_sent(self) -> bool:
        """Return whether the telescope has sent everything. Raise any error of the daemon."""
        if self._work.done():
            self._work.result()
        return self._sent.is_set()


def _watch_telescope(
    daemon: Daemon,
    scenario: Path,
    settings: Settings,
    speed: float,
    interrupted: Callable[[], bool],
) -> None:
    """Start a process that sends a scenario, and run the daemon until it has all arrived."""
    command = [sys.executable, "-m", "monitor", "send", str(scenario), "--quiet"]
    command += ["--to", daemon.endpoint, "--speed", str(speed)]
    command += ["--set", f"ingest.socket={settings.ingest.socket}"]
    command += ["--set", f"ingest.bind={settings.ingest.bind}"]
    with subprocess.Popen(command) as sender:

        def finished() -> bool:
            quiet_s = time.monotonic() - daemon.loop.received_at_s
            return interrupted() or (quiet_s > _DRAINED_S and sender.poll() is not None)

        try:
            daemon.loop.run(finished)
        finally:
            sender.kill()
    if sender.returncode and not interrupted():
        raise InputError("the simulated telescope stopped early")
