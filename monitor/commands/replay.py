"""`replay` runs recordings through the pipeline, into a store."""

import argparse
import math
from pathlib import Path

from monitor.archive.judge import observe
from monitor.archive.replay import run_of, store_all
from monitor.archive.survey.background import with_surveyed_background
from monitor.archive.threads import usable_cores
from monitor.commands.options import add_inputs, checking_period, open_inputs, settings_from
from monitor.commands.progress import watched_by_a_bar
from monitor.commands.terminal import print_summary
from monitor.errors import InputError
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import template_from
from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox, dispatching, drain
from monitor.settings.notify import NotifySettings
from monitor.settings.schema import Settings
from monitor.store.overwrite import replay_store

_DELIVERY_TRIES = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the results of an earlier replay in DIR"
    )
    parser.add_argument(
        "--notify", action="store_true", help="send the alerts to the channels, marked `archival`"
    )


def run(args: argparse.Namespace) -> None:
    settings = with_surveyed_background(settings_from(args))
    with checking_period(args, settings, args.files) as period:
        _replay(args, settings, period)


def _replay(args: argparse.Namespace, settings: Settings, period: PeriodCheck) -> None:
    notify = settings.notify if args.notify else NotifySettings()
    if args.notify and not notify.channels:
        raise InputError("--notify has nowhere to send to; set notify.channels")
    recordings = open_inputs(args, settings)
    template = template_from(settings)
    period.check_headers(*recordings)
    this_run = run_of(recordings, len(args.files), settings)
    origin = Origin(this_run.settings, "archival", this_run.simulated)
    with (
        dispatching(notify) as dispatchers,
        replay_store(args.out, this_run, args.overwrite) as store,
    ):
        outbox = Outbox(store, origin, dispatchers)
        with watched_by_a_bar("Replaying", recordings) as watched:
            threaded = usable_cores() > 1
            store_all(
                recordings,
                lambda recording: observe(recording, settings, template, threaded, watched),
                settings,
                store,
                lambda findings: outbox.address(findings.alerts),
            )
        interrupted = _deliver(outbox)
        store.commit()
    if interrupted:
        raise KeyboardInterrupt
    print_summary(args.out, doubt=period.doubt)
    if failed := [name for name, dispatcher in dispatchers.items() if dispatcher.waiting]:
        raise InputError(f"the results are stored, but alerts did not reach {', '.join(failed)}")


def _deliver(outbox: Outbox) -> bool:
    """Send the alerts, and return whether Ctrl-C came.

    The interrupt is put off, as results that somebody has heard of must first be stored.
    """
    try:
        outbox.release()
        drain(outbox.dispatchers, math.inf, _DELIVERY_TRIES)
    except KeyboardInterrupt:
        return True
    finally:
        outbox.settle()
    return False
