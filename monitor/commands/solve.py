"""`solve` fits a glitch's epoch, size and recovery, and writes the files that publish them."""

import argparse
from pathlib import Path

from monitor.commands.progress import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="the --out of a run, replay or survey"
    )
    parser.add_argument("--alert", metavar="ID", help="default: the latest glitch")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FOLDER", help="where the solution goes"
    )


def run(args: argparse.Namespace) -> None:
    from monitor.solution.solve import solve  # This loads bilby, which would delay --help.

    with progress_bar("Reading the store") as show:
        solution = solve(args.folder, args.out, args.alert, show)
    print(f"{'Simulated data, ' * solution['simulated']}{solution['alert']}:")
    for line in solution["findings"] + solution["missing"]:
        print(f"  {line}")
    print(f"The solution: {args.out}")
