"""`survey`: folders of recordings through the pipeline, on many workers."""

import argparse
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from monitor.archive import catalogue
from monitor.archive.background import with_surveyed_background
from monitor.archive.survey import Survey
from monitor.archive.workers import open_workers
from monitor.commands.options import (
    add_input_options,
    add_settings_options,
    questioning,
    read_options,
    settings_from,
    whole,
)
from monitor.commands.progress import progress_bar
from monitor.commands.terminal import print_summary
from monitor.errors import InputError
from monitor.formats.listing import is_companion, is_temporary
from monitor.formats.settings import template_from
from monitor.store import schema
from monitor.store.reader import open_results
from monitor.store.refusals import cause_of
from monitor.store.rows import printable
from monitor.store.writer import locked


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
    settings, folder = settings_from(args), args.out
    earlier = settings.alerts.background.survey
    if earlier and earlier.resolve() != folder.resolve():  # A daemon's settings may name this one.
        settings = with_surveyed_background(settings)
    template = template_from(settings)
    paths = [
        file for path in args.paths for file in _files_under(path.absolute(), folder.resolve())
    ]
    _check_free(folder)
    period = questioning(args, settings, paths)
    try:
        with (
            open_workers(args.workers, args.scheduler) as workers,
            locked(folder),
            catalogue.open_catalogue(folder) as known,
            progress_bar("Surveying") as show,
        ):
            options = read_options(args, settings)
            survey = Survey(
                folder, known, settings, options, template, lambda what, share: show(share, what)
            )
            survey.check_settings()
            survey.take_in(paths, workers)
            survey.judge_new(workers)
            if observations := len(survey.keys()):
                survey.store()
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{folder}: cannot be written: {cause_of(error, folder)}") from error
    if observations:
        print(f"Judged {survey.newly_judged:,} new of {observations:,} observation(s).")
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
    if commands != {"survey"} or not (folder / schema.CATALOGUE_NAME).exists():
        raise InputError(
            f"{folder}: it holds results that no survey can add to; name another folder"
        )


def _files_under(path: Path, results: Path) -> Iterator[Path]:
    """Linked files count. Linked folders, which may loop, do not."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder")
    root = Path(os.path.normpath(path))
    if not root.is_dir() and not is_companion(root):
        yield root
    unlisted: list[OSError] = []
    for name, folders, files in os.walk(root, onerror=unlisted.append) if root.is_dir() else ():
        here = Path(name)
        folders[:] = [f for f in folders if f[0] != "." and (here / f).resolve() != results]
        for file in (here / f for f in files if f not in (schema.FILE_NAME, schema.CATALOGUE_NAME)):
            if not (is_temporary(file) or is_companion(file)):
                yield file
    yield from (Path(error.filename) for error in unlisted)  # They are then listed as unreadable.
