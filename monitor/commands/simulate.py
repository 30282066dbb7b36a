"""`simulate` turns a scenario into a file of simulated flux, with the truth beside it."""

import argparse
from pathlib import Path

from monitor.commands.options import add_overrides
from monitor.commands.progress import progress_bar
from monitor.settings.load import load
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import truth_path, write_simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a YAML file")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="a .npy or .tim file"
    )
    parser.add_argument("--seed", type=int, help="in place of the scenario's")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_overrides(parser, "a key of the scenario, over the file's")


def run(args: argparse.Namespace) -> None:
    seed = [] if args.seed is None else [f"seed={args.seed}"]
    scenario = load(Scenario, args.scenario, [*args.set, *seed])
    with progress_bar("Simulating") as show:
        write_simulation(scenario, args.output, show, overwrite=args.overwrite)
    print(f"Wrote simulated flux to {args.output}, and its truth to {truth_path(args.output)}.")
