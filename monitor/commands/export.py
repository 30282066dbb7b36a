"""`export` writes one table of a store, for other programs."""

import argparse
import errno
import os
import sys
from pathlib import Path
from typing import TextIO

from monitor.errors import InputError
from monitor.files import atomic_write
from monitor.records.sites import site_named
from monitor.store.export import COLUMNS, write_csv, write_hdf5, write_json_lines, write_tim
from monitor.store.reader import Results, open_results

_TEXT_WRITERS = {"csv": write_csv, "jsonl": write_json_lines}
_BY_SUFFIX = {".jsonl": "jsonl", ".ndjson": "jsonl", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5"}
_BY_SUFFIX |= {".tim": "tim"}
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".parquet", ".fits", ".npy", ".gz", ".zip")
_ADVICE: dict[int | None, str] = {
    errno.ENOENT: "make its folder first",
    errno.ENOSPC: "make room, or name a file on another disk",
    errno.EACCES: "name a file in a folder that you may write to",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder of results")
    parser.add_argument("--table", required=True, choices=list(COLUMNS))
    parser.add_argument(
        "--format",
        choices=[*_TEXT_WRITERS, "hdf5", "tim"],
        help="default: by FILE's name, or else csv. `tim` is for `toas`",
    )
    parser.add_argument(
        "--site", type=_site_code, metavar="NAME", help="in a `tim` file, for TOAs that have none"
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
    if form == "tim" and args.table != "toas":
        raise InputError("only TOAs can be written as a .tim file; give --table toas")
    with open_results(args.folder) as results:
        if args.output is None:
            _write_text(results, args, form, sys.stdout)
            return
        try:
            _write_file(results, args, form)
        except OSError as error:
            advice = _ADVICE.get(error.errno, "name another file")
            raise InputError(f"{args.output}: {error.strerror}; {advice}") from error


def _write_file(results: Results, args: argparse.Namespace, form: str) -> None:
    if os.path.lexists(args.output):
        raise InputError(f"{args.output}: it exists; name another file")
    with atomic_write(args.output) as draft:  # Half a table would pass for a whole one.
        if form == "hdf5":
            write_hdf5(results, args.table, draft)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                _write_text(results, args, form, file)


def _write_text(results: Results, args: argparse.Namespace, form: str, file: TextIO) -> None:
    if form == "tim":
        write_tim(results, file, args.site)
    else:
        _TEXT_WRITERS[form](results, args.table, file)


def _site_code(text: str) -> str:
    """Return an observatory's code. An unknown name is kept, as the user's own list may have it."""
    site = site_named(text)
    if len(text.split()) != 1 or (site and not site.code):
        raise argparse.ArgumentTypeError(f"{text!r} should be the observatory's name or code")
    return site.code if site else text.strip()
