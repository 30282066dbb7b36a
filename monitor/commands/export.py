"""`export`: one table of a store, as CSV."""

import argparse
import csv
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from monitor.errors import InputError
from monitor.store.reader import open_results
from monitor.store.tables import COLUMNS, columns_of, rows_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a run or replay")
    parser.add_argument("--table", required=True, choices=list(COLUMNS))
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="a new file (default: standard output)"
    )


def run(args: argparse.Namespace) -> None:
    with open_results(args.folder) as results, _output(args.output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns_of(args.table))
        writer.writerows(rows_of(results, args.table))


@contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        return
    try:
        with path.open("x", encoding="utf-8", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name another file") from error
