"""`exclude` marks a span of data as bad, or puts it back."""

import argparse
import re
import time
from pathlib import Path

from monitor.commands.acts import add_act_arguments, ask, is_over, one_line
from monitor.commands.options import mjd_or_iso, number
from monitor.errors import InputError
from monitor.records.arrays import DAY_S
from monitor.records.epoch import UNIX_EPOCH
from monitor.store import schema
from monitor.store.exclusions import has_hours_of
from monitor.store.reader import open_own_results, open_results
from monitor.store.timing import time_scale_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_act_arguments(parser)
    for flag, name in ("--from", "start_mjd"), ("--to", "end_mjd"):
        parser.add_argument(
            flag,
            dest=name,
            type=_time,
            required=True,
            metavar="TIME",
            help="an MJD, an ISO time, `now`, or as 60s if the data has no date",
        )
    parser.add_argument("--reason", type=one_line, metavar="TEXT", help="needed unless you undo")
    parser.add_argument("--undo", action="store_true", help="put back what was excluded in it")


def run(args: argparse.Namespace) -> None:
    if not (args.reason or args.undo):
        raise InputError("say what was wrong with the data, with --reason")
    if args.start_mjd > args.end_mjd:
        raise InputError("--from is later than --to")
    with open_results(_folder_of(args)) as results:
        if is_over(results):
            raise InputError(f"{results.folder}: that drill is over, and nothing rests on it")
        folder = results.folder
        time_scale = time_scale_of(results)
    ask(
        folder,
        args.by,
        kind="undo" if args.undo else "exclude",
        note=args.reason or "",
        start_mjd=args.start_mjd,
        end_mjd=args.end_mjd,
        time_scale=time_scale,
    )


def _folder_of(args: argparse.Namespace) -> Path:
    """Return the folder of a running drill if that has the span, and otherwise the real folder."""
    drills: Path = args.folder / schema.DRILL_FOLDER
    if not (drills / schema.FILE_NAME).is_file():
        return Path(args.folder)
    with open_own_results(drills) as drill, open_own_results(args.folder) as real:
        if is_over(drill) or not has_hours_of(drill.db, args.start_mjd, args.end_mjd):
            return Path(args.folder)
        if has_hours_of(real.db, args.start_mjd, args.end_mjd):
            raise InputError(
                f"a drill and the real data both have that span; give {drills} for the drill, "
                f"or {args.folder / schema.FILE_NAME} for the real data"
            )
    return drills


def _time(text: str) -> float:
    """Return an MJD. Data with no date begins at MJD 0, and its times are shown in seconds."""
    if text.strip().lower() == "now":
        return UNIX_EPOCH.after(time.time()).as_mjd()
    if seconds := re.fullmatch(r"([\d,]+(\.\d*)?) ?s", text.strip()):
        return number(seconds[1].replace(",", "")) / DAY_S
    return mjd_or_iso(text)
