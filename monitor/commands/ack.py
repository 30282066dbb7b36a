"""`ack` records that a person has seen an alert."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from monitor.commands.acts import add_act_arguments, ask, is_over, one_line
from monitor.errors import InputError
from monitor.records.acts import acks_of
from monitor.records.alerts import Alert, Level
from monitor.store import schema
from monitor.store.reader import open_own_results

_MOST_LISTED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_act_arguments(parser)
    parser.add_argument(
        "--alert", metavar="ID", help="default: the highest that is not yet acknowledged"
    )
    parser.add_argument("--note", type=one_line, metavar="TEXT", help="what you saw, or did")


def run(args: argparse.Namespace) -> None:
    """Acknowledge an alert.

    It is chosen here and now, so that a later one cannot take its place.
    """
    alerts = list(_alerts_in(args.folder))
    if args.alert:
        chosen = [(folder, alert) for folder, alert, _ in alerts if alert.id == args.alert.strip()]
        if not chosen:
            names = ", ".join(alert.id for _, alert, _ in alerts[-_MOST_LISTED:])
            others = f"the latest are {names}" if names else "it has none"
            raise InputError(f"{args.folder}: it has no alert {args.alert}; {others}")
    else:
        standing = [each for each in alerts if each[1].state != "retracted"]
        chosen = [
            (folder, alert)
            for folder, alert, is_seen in standing
            if not is_seen and (_is_shown(alert) or alert is standing[-1][1])
        ]
        if not chosen:
            raise InputError(f"{args.folder}: no alert is waiting to be acknowledged")
    folder, alert = max(reversed(chosen), key=lambda pair: _urgency(pair[1]))
    ask(folder, args.by, kind="ack", alert=alert.id, level=alert.level.label, note=args.note or "")
    for _, other in chosen:
        if other is not alert and _is_shown(other):
            print(f"Not yet acknowledged: {other.id}")


def _is_shown(alert: Alert) -> bool:
    """Return whether the page's headline shows an alert that nobody has acknowledged."""
    return alert.state == "open" or alert.level == Level.GLITCH


def _urgency(alert: Alert) -> tuple[bool, bool, Level]:
    return _is_shown(alert), not alert.id.startswith("drill-"), alert.level


def _alerts_in(folder: Path) -> Iterator[tuple[Path, Alert, bool]]:
    """Yield each alert of a store and of its present drill, and whether it is acknowledged."""
    drills = folder / schema.DRILL_FOLDER
    for each in [folder, *[drills] * (drills / schema.FILE_NAME).is_file()]:
        with open_own_results(each) as results:
            acts = results.acts()
            for alert in [] if is_over(results) else results.last_records():
                yield results.folder, alert, bool(acks_of(alert, acts))
