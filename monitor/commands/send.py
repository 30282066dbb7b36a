"""`send`: recordings onto a ZeroMQ socket."""

import argparse
import math
from collections.abc import Iterable, Iterator
from itertools import chain

from monitor.commands.inputs import add_inputs, open_inputs, progress_bar, with_progress
from monitor.commands.options import number, settings_from
from monitor.daemon.sender import send
from monitor.errors import InputError
from monitor.records.chunks import Arrivals, Chunk, FluxChunk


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
        default=1.0,
        metavar="X",
        help="times real time (default: 1); 0 is as fast as the monitor can take it",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress and no summary")


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    recording = open_inputs(args, settings)
    with progress_bar("Sending", args.quiet) as show:
        chunks = _flux_only(with_progress(recording, show), args)
        # A bad file should be found out before the wait for a monitor.
        send(chain([next(chunks)], chunks), settings.ingest, args.to, args.speed)
    if not args.quiet:
        simulated = "simulated " if recording.simulated else ""
        print(f"Sent {recording.duration_s:,.1f} s of {simulated}data to {args.to}.")


def _flux_only(chunks: Iterable[Chunk], args: argparse.Namespace) -> Iterator[FluxChunk]:
    for chunk in chunks:
        if isinstance(chunk, Arrivals):
            raise InputError(f"{args.files[0]}: arrival times cannot be sent; use replay")
        yield chunk


def _speed(text: str) -> float:
    if not (speed := number(text)) >= 0:
        raise argparse.ArgumentTypeError(f"{text} should be 0 or more")
    return speed or math.inf
