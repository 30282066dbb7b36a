"""This package is the command line.

Each of COMMANDS is a module with `add_arguments(parser)` and `run(args)`. Only the module of the
command that is asked for is imported, so `--help` answers at once.
"""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from monitor import __version__
from monitor.errors import InputError
from monitor.logs import StandardError

COMMANDS = {
    "demo": "watch a simulated telescope see the 2016 glitch",
    "run": "watch a telescope's ZeroMQ stream",
    "network": "combine several dishes, live or from their results",
    "check": "try the settings, the stream and the channels",
    "ack": "say that an alert has been seen",
    "exclude": "mark a span of data as bad, and work out the rest again",
    "replay": "run recordings through the monitor",
    "survey": "run folders of recordings through it, on many workers",
    "send": "play recordings onto a ZeroMQ socket",
    "simulate": "write simulated data from a scenario",
    "fit": "give the shapelet/null Bayes factor of single pulses",
    "gather": "make one table of a folder of fits",
    "validate": "remake the paper's checks of the fit, on simulated pulses",
    "solve": "fit a glitch, and write its .par file, its figures and a telegram",
    "report": "write what was found as one HTML file",
    "export": "write a table of results",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and message.endswith((".yaml", ".yml")):
            message += "; settings come by --config"
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def parser_for(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="glitch-monitor", description="Glitch early warning for the Vela pulsar.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Unlike the Python API, this sets up the process.
    """
    argv = sys.argv[1:] if argv is None else argv
    # Our matrices are small: a pool of BLAS threads would only spin on cores that a backend needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make lasting objects, and collecting garbage among them took a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    log = logging.getLogger("monitor")
    log.handlers = [StandardError()]
    log.propagate = False
    log.setLevel(logging.INFO)
    try:
        args = parser_for(argv[0] if argv else None).parse_args(argv or ["--help"])
        args.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(f"glitch-monitor: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader has gone, as in `export | head`. Python would otherwise complain again as it
        # exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0
