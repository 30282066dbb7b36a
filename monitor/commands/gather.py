"""`gather` makes one table of a folder of results, as kookaburra's kb_create_database does."""

import argparse
import logging
from pathlib import Path

from monitor.errors import InputError
from monitor.fitting.result_files import gather, writing

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the --outdir of `fit`, or a folder of them")
    add("-f", "--filename", default="kb_database.h5", metavar="NAME", help="in DIR (%(default)s)")
    add("-c", "--clean", action="store_true", help="replace the table if it exists")


def run(args: argparse.Namespace) -> None:
    path = args.folder / args.filename
    if path.exists() and not args.clean:
        raise InputError(f"{path} exists; give -c to replace it, or another --filename")
    table = gather(args.folder)
    with writing(path) as draft:
        table.to_hdf(draft, key="kb_database")
    log.info("Wrote %s, of %d results.", path, len(table))
