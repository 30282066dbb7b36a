"""`network` combines several dishes as one, live or from their stores."""

import argparse
import logging
import sqlite3
from pathlib import Path

from monitor.archive.survey.background import with_surveyed_background
from monitor.commands.foreground import foreground
from monitor.commands.options import add_settings_options, settings_from
from monitor.commands.progress import progress_bar
from monitor.commands.terminal import print_summary
from monitor.daemon.network_service import start_network
from monitor.errors import InputError
from monitor.network.member import Member
from monitor.network.stage import Network
from monitor.network.stores import combine_stores, heartbeat_of, open_members, with_stored_pulsar
from monitor.settings.schema import Settings
from monitor.store.errors import cause_of
from monitor.store.writer import Run, open_store

log = logging.getLogger(__name__)

_PAGE_ROTATIONS = 8192


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        nargs="*",
        type=Path,
        metavar="DIR",
        help="the members' results; with none, the live members of network.members",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the network's own results"
    )
    parser.add_argument(
        "--set-aside-damaged", action="store_true", help="as for `run`, when it is live"
    )
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    settings = with_surveyed_background(settings_from(args))
    if args.folders:
        _combine(args.folders, args.out, settings)
    elif settings.network.members:
        _watch(args.out, settings, args.set_aside_damaged)
    else:
        raise InputError("name the members' folders, or set network.members for live ones")


def _watch(folder: Path, settings: Settings, set_aside: bool) -> None:
    names = ", ".join(sorted(settings.network.members))
    this_run = Run("network", names, settings)
    with (
        foreground() as (narrate, run_until_stopped),
        start_network(this_run, folder, [narrate], set_aside) as (watch, url),
    ):
        log.info("Watching %s at %s (a network)", settings.pulsar.name, names)
        run_until_stopped(watch, url)


def _combine(folders: list[Path], out: Path, settings: Settings) -> None:
    with open_members(folders) as stores, progress_bar("Combining") as show:
        first = next(iter(stores.values()))
        settings = with_stored_pulsar(settings, first)
        for name in sorted(settings.network.members.keys() - stores.keys()):
            log.warning("network.members.%s is not the name of any of these folders", name)
        network = Network(settings, stores)
        this_run = Run(
            "network", ", ".join(network.members), settings, heartbeat_of(first).simulated
        )
        try:
            with open_store(out, this_run) as store:
                for findings in combine_stores(network, stores, settings.pulsar.period, show):
                    store.add(findings)
                    if network.combiner.pulse >= store.next_pulse + _PAGE_ROTATIONS:
                        store.commit(network.snapshot())
                store.commit(network.snapshot())
        except sqlite3.Error as error:
            raise InputError(f"{out}: cannot be written: {cause_of(error, out)}") from error
    print_summary(out)
    for member in network.members.values():
        print(_share_of(member, network.shifts_s.get(member.name), settings.pulsar.period))


def _share_of(member: Member, shift_s: float | None, period_s: float) -> str:
    counts = member.counts
    words = f"{member.name}: {counts['received']:,} rotations"
    if not counts["combined"]:
        words += ". None was matched to another member's, so none is combined."
    else:
        words += f", of which {counts['combined']:,} are combined with another member's."
    if shift_s and abs(shift_s) > period_s / 2:
        side = "early" if shift_s > 0 else "late"
        turns = abs(shift_s) / period_s
        words += f" It dated the pulses {abs(shift_s):.3f} s {side}, or {turns:.1f} rotations."
    if counts["late"]:
        words += f" {counts['late']:,} are left out, as its time went back."
    return words
