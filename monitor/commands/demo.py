"""`demo`: a simulated telescope sends the 2016 glitch to the real daemon."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

from monitor.commands.foreground import narration, stop_signals
from monitor.commands.options import add_settings_options, positive
from monitor.commands.report import write_report
from monitor.commands.terminal import print_summary
from monitor.daemon.service import Daemon, start
from monitor.errors import InputError
from monitor.formats.settings import template_from
from monitor.settings.load import load
from monitor.settings.schema import Settings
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
_INTRODUCTION = """\
A simulated telescope sends 48 minutes of Vela over ZeroMQ, {speed:g} times faster than real time.
The flux is simulated. Its faint pulses have the times and Bayes factors published for
12 December 2016, when the pulsar glitched at 11:38:23 UTC. As background the demo assumes a quiet
week of log-normal pulses, with no event. Real Vela may have more faint pulses than those.
"""
# The last messages may still be on their way when the sender ends.
_DRAINED_S = 0.5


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
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    # Nobody would remove a capture's gigabytes from a temporary folder.
    capture = [] if args.out else ["capture.enabled=false"]
    settings = load(Settings, args.config, [*_SETTINGS, *capture, *args.set])
    if args.keep_serving and not settings.http.listen:
        raise InputError("--keep-serving needs an address in http.listen")
    folder = args.out or Path(tempfile.mkdtemp(prefix="glitch-monitor-demo-"))
    this_run = Run("demo", "the 2016 glitch", settings, simulated=True)
    print(_INTRODUCTION.format(speed=args.speed), flush=True)
    with stop_signals() as stop, ExitStack() as terminal:
        listeners = [terminal.enter_context(narration())]
        with start(this_run, template_from(settings), folder, listeners, resume=False) as daemon:
            if daemon.url:
                hint = "" if args.keep_serving else " (--keep-serving keeps it up afterwards)"
                print(f"Status page: {daemon.url}/{hint}")
                print(f"Metrics: {daemon.url}/metrics", flush=True)
            _watch_telescope(daemon, settings, args.speed, stop.is_set)
            terminal.close()  # The last findings are printed before the summary.
            print()
            print_summary(folder, details=False)
            if not stop.is_set():
                write_report(folder)
            if args.keep_serving and not stop.is_set():
                print(f"Still serving {daemon.url}/ until Ctrl-C.", flush=True)
                daemon.loop.run(stop.is_set)


def _watch_telescope(
    daemon: Daemon, settings: Settings, speed: float, interrupted: Callable[[], bool]
) -> None:
    scenario = files("monitor.simulator") / "vela-2016.yaml"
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
