"""`report` writes what a run, a replay or a survey found, as one HTML file."""

import argparse
from pathlib import Path

from monitor.commands.options import number
from monitor.errors import InputError
from monitor.files import atomic_write, blaming
from monitor.report.data.time_axes import Span
from monitor.store.reader import open_results
from monitor.store.schema import FILE_NAME, REPORT_NAME

_ADVICE = "name another file with -o"
_SIGNATURE = b'<meta name="generator" content="glitch-monitor report">'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="the --out of a run, replay or survey"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: DIR/report.html"
    )
    spans = parser.add_argument_group("the two spans whose event rates are compared")
    for flag, default in (
        ("--on", "about a glitch or burst, else the first half"),
        ("--off", "the rest"),
    ):
        spans.add_argument(flag, type=number, nargs=2, metavar="MJD", help=f"default: {default}")


def run(args: argparse.Namespace) -> None:
    on = _span("--on", args.on)
    off = _span("--off", args.off)
    if off and not on:
        raise InputError("--off needs --on, the span to compare it with")
    if on and off and on[0] < off[1] and off[0] < on[1]:
        raise InputError("--on and --off overlap; leave --off out to compare with all the rest")
    write_report(args.folder, args.output, on, off)


def _span(flag: str, mjds: list[float] | None) -> Span | None:
    if mjds and not mjds[0] < mjds[1]:
        raise InputError(f"{flag} should be an MJD and then a later one")
    return (mjds[0], mjds[1]) if mjds else None


def write_report(
    folder: Path, path: Path | None = None, on: Span | None = None, off: Span | None = None
) -> None:
    """Write the report, and print its headline and its path."""
    path = path or (folder.parent if folder.name == FILE_NAME else folder) / REPORT_NAME
    with open_results(folder) as results, blaming(path, _ADVICE):
        if path.exists() and not _may_replace(path):
            raise InputError(f"{path}: it exists, and is not a report; {_ADVICE}")
        path.parent.stat()
        # These modules load slowly, so a mistake is reported first, and `demo` starts without them.
        from monitor.report.page import page_of
        from monitor.report.study import study_of
        from monitor.report.text.summary import headline

        study = study_of(results, on, off)
    page = page_of(study)
    with blaming(path, _ADVICE), atomic_write(path.resolve()) as draft:
        draft.write_text(page, encoding="utf-8")
    print(f"{'Simulated data: ' if study.simulated else ''}{headline(study)}.")
    print(f"The report: {path}", flush=True)


def _may_replace(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(512)
    return not head or _SIGNATURE in head
