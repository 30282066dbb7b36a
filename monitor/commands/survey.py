"""`survey` runs folders of recordings through the pipeline, on many workers."""

import argparse
import sqlite3
from contextlib import closing
from itertools import islice
from pathlib import Path

from monitor.archive.survey.background import with_surveyed_background
from monitor.archive.survey.catalogue import open_catalogue
from monitor.archive.survey.fixed_settings import fix_settings
from monitor.archive.survey.run import Survey
from monitor.archive.survey.scan import stamps_under
from monitor.archive.survey.workers import open_workers
from monitor.commands.options import (
    add_input_options,
    add_settings_options,
    checking_period,
    read_options,
    settings_from,
    whole,
)
from monitor.commands.progress import progress_bar
from monitor.commands.terminal import print_summary
from monitor.daemon.stopped import exclude_again
from monitor.errors import InputError
from monitor.formats.settings import template_from
from monitor.store import schema
from monitor.store.checkpoints import SurveyStore
from monitor.store.errors import cause_of
from monitor.store.reader import open_results
from monitor.store.rows import printable
from monitor.store.writer import locked

# A period that was given is checked against the headers of the first few files.
_HEADERS_CHECKED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="folders or files")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the results; it resumes there"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=whole(1, 4096), metavar="N", help="processes (default: one a core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="that of a running Dask cluster")
    add_settings_options(parser)
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    folder = args.out
    earlier = settings.alerts.background.survey
    # A daemon's settings may name this very survey as the background.
    if earlier and earlier.resolve() != folder.resolve():
        settings = with_surveyed_background(settings)
    template = template_from(settings)
    if absent := next((path.absolute() for path in args.paths if not path.exists()), None):
        raise InputError(f"{absent}: there is no such file or folder")
    _check_free(folder)
    try:
        with (
            open_workers(args.workers, args.scheduler) as workers,
            locked(folder),
            open_catalogue(folder) as catalogue,
            closing(SurveyStore(folder)) as store,
            progress_bar("Surveying") as show,
        ):
            stamps = stamps_under(args.paths, folder, catalogue.files)
            period = checking_period(args, settings, [*map(Path, islice(stamps, _HEADERS_CHECKED))])
            options = read_options(args, settings)
            fix_settings(folder, catalogue, settings, options, template)
            survey = Survey(
                catalogue, settings, options, template, lambda what, share: show(share, what)
            )
            survey.catalogue_files(stamps, workers)
            survey.analyse_and_store(workers, store)
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{folder}: cannot be written: {cause_of(error, folder)}") from error
    if observations := len(survey.plan):
        exclude_again(folder)
        print(f"Judged {survey.newly_analysed:,} new of {observations:,} observation(s).")
        print_summary(folder, doubt=period.doubt)
    if survey.unreadable:
        print(f"{len(survey.unreadable):,} file(s) could not be read, and were left out:")
        for path, reason in sorted(survey.unreadable.items()):
            print(printable(f"  {path}: {period.blamed(path, reason)}"))
    if not observations:
        where = f"{args.paths[0]}{' and the other paths' * (len(args.paths) > 1)}"
        advice = "see above" if survey.unreadable else "name the folder that holds the data"
        raise InputError(f"{where}: no recording could be read; {period.doubt or advice}")


def _check_free(folder: Path) -> None:
    if not (folder / schema.FILE_NAME).exists():
        return
    with open_results(folder) as results:
        commands = {run["command"] for run in results.rows("SELECT command FROM runs")}
    if commands - {"survey"} or not (folder / schema.CATALOGUE_NAME).exists():
        raise InputError(
            f"{folder}: it holds results that no survey can add to; name another folder"
        )
