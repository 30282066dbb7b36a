"""`export`: one table of a store, for other programs."""

import argparse
import os
import sys
from pathlib import Path

from monitor.drafts import draft_of
from monitor.errors import InputError
from monitor.store.export import write_csv, write_hdf5, write_json_lines
from monitor.store.reader import Results, open_results
from monitor.store.tables import COLUMNS

_TEXT_WRITERS = {"csv": write_csv, "jsonl": write_json_lines}
_BY_SUFFIX = {".jsonl": "jsonl", ".ndjson": "jsonl", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5"}
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".parquet", ".fits", ".npy", ".gz", ".zip")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder of results")
    parser.add_argument("--table", required=True, choices=list(COLUMNS))
    parser.add_argument(
        "--format", choices=[*_TEXT_WRITERS, "hdf5"], help="default: by FILE's name, or else csv"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="a new file (default: standard output)"
    )


def run(args: argparse.Namespace) -> None:
    suffix = args.output.suffix.lower() if args.output else ""
    if suffix in _OTHER_FORMATS and not args.format:
        raise InputError(f"{args.output}: {suffix} cannot be written; use .csv, .jsonl or .h5")
    form = args.format or _BY_SUFFIX.get(suffix, "csv")
    if form == "hdf5" and args.output is None:
        raise InputError("HDF5 cannot go to standard output; name a file with -o")
    with open_results(args.folder) as results:
        if args.output is None:
            _TEXT_WRITERS[form](results, args.table, sys.stdout)
            return
        try:
            _write_file(results, args.table, form, args.output)
        except OSError as error:
            raise InputError(f"{args.output}: {error.strerror}; name another file") from error


def _write_file(results: Results, table: str, form: str, path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path}: it exists; name another file")
    with draft_of(path) as draft:  # Half a table would pass for a whole one.
        if form == "hdf5":
            write_hdf5(results, table, draft)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                _TEXT_WRITERS[form](results, table, file)
