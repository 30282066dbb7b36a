"""`run` starts the daemon, which watches a live stream."""

import argparse
import logging
from pathlib import Path

from monitor.archive.survey.background import with_surveyed_background
from monitor.commands.foreground import foreground
from monitor.commands.options import add_settings_options, settings_from
from monitor.daemon.service import start
from monitor.formats.period_check import check_period_setting
from monitor.store.writer import Run

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the results; it resumes there"
    )
    parser.add_argument(
        "--set-aside-damaged",
        action="store_true",
        help="move a damaged store into DIR/damaged-TIME, and go on with a new one",
    )
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    settings = with_surveyed_background(settings_from(args))
    check_period_setting(settings.pulsar)
    this_run = Run("run", settings.ingest.endpoint, settings)
    with (
        foreground() as (narrate, run_until_stopped),
        start(this_run, args.out, [narrate], args.set_aside_damaged) as daemon,
    ):
        log.info(
            "Watching %s at %s (%s)", settings.pulsar.name, daemon.endpoint, settings.ingest.socket
        )
        if daemon.published:
            log.info("Publishing at %s", daemon.published)
        run_until_stopped(daemon.loop, daemon.url)
