"""`send` plays recordings onto a ZeroMQ socket."""

import argparse
import logging
import math
import signal
from contextlib import suppress
from itertools import chain

from monitor.commands.options import (
    add_inputs,
    checking_period,
    number,
    open_inputs,
    read_options,
    settings_from,
)
from monitor.commands.progress import watched_by_a_bar
from monitor.formats.dedispersion_check import noting_dedispersion
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import for_recording
from monitor.settings.schema import Settings
from monitor.zeromq.follow import follow
from monitor.zeromq.observation import flux_of, warn_if_barycentric
from monitor.zeromq.send import noting_pauses, send
from monitor.zeromq.watch_folder import Folder

log = logging.getLogger(__name__)

_GOODBYE_S = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument(
        "--to",
        required=True,
        metavar="ENDPOINT",
        help="the monitor's ingest.endpoint; give the same ingest.socket and ingest.bind as it has",
    )
    parser.add_argument(
        "--speed",
        type=_speed,
        metavar="X",
        help="times real time; 0 is as fast as the monitor can take it (default: 1, and 0 with "
        "--follow)",
    )
    parser.add_argument(
        "--follow",
        action="store_true",
        help="the last FILE is a folder: send each new file in it, as it grows if it is SIGPROC, "
        "PSRDADA or PRESTO, and otherwise once it is complete",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress and no summary")


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    with checking_period(args, settings, args.files) as period:
        if args.follow:
            _follow(args, settings)
        else:
            _send(args, settings, period)


def _send(args: argparse.Namespace, settings: Settings, period: PeriodCheck) -> None:
    recordings = open_inputs(args, settings)
    period.check_headers(*recordings)
    recordings = [
        noting_dedispersion(each, for_recording(settings, each).pulsar) for each in recordings
    ]
    warn_if_barycentric(recordings[0])
    with watched_by_a_bar("Sending", recordings, args.quiet) as watched:
        chunks = (chunk for each in recordings for chunk in flux_of(each, watched(each)))
        # A bad file should be found out before the wait for a monitor.
        send(chain([next(chunks)], chunks), settings.ingest, args.to, args.speed or 1.0)
    if not args.quiet:
        simulated = "simulated " if any(each.simulated for each in recordings) else ""
        total_s = sum(each.duration_s for each in recordings)
        print(f"Sent {total_s:,.1f} s of {simulated}data to {args.to}.")


def _follow(args: argparse.Namespace, settings: Settings) -> None:
    stopping = False

    def stop(*_: object) -> None:
        """Stop between two chunks. The alarm ends any wait for a monitor that is away."""
        nonlocal stopping
        stopping = True
        signal.alarm(_GOODBYE_S)

    *first, path = args.files
    folder = Folder(path)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    if args.quiet:
        logging.getLogger("monitor").setLevel(logging.WARNING)
    old = f"; {folder.old:,} older file(s) are sent only if named before it" if folder.old else ""
    log.info("Following %s%s.", path, old)
    chunks = follow(folder, first, read_options(args, settings), lambda: stopping)
    chunks = noting_pauses(chunks, settings.ingest.idle_s)
    with suppress(KeyboardInterrupt):
        send(chunks, settings.ingest, args.to, args.speed or math.inf)
    signal.alarm(0)


def _speed(text: str) -> float:
    if not (speed := number(text)) >= 0:
        raise argparse.ArgumentTypeError(f"{text} should be 0 or more")
    return speed or math.inf
