"""`replay`: recordings through the pipeline, into a store."""

import argparse
import math
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from monitor.commands.inputs import (
    add_inputs,
    for_recording,
    open_inputs,
    progress_bar,
    template_from,
    with_progress,
)
from monitor.commands.options import settings_from
from monitor.commands.terminal import print_summary
from monitor.ephemeris.guide import guided
from monitor.errors import InputError, Rejected
from monitor.notify.channels import open_channels
from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox
from monitor.pipeline import Pipeline
from monitor.records.chunks import Chunk
from monitor.records.findings import Findings
from monitor.store.writer import Run, Writer, open_store

_PAGE_ROTATIONS = 8192
_DELIVERY_TRIES = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    parser.add_argument(
        "--notify", action="store_true", help="send the alerts to the channels, marked `archival`"
    )


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    channels = settings.notify.channels if args.notify else {}
    if args.notify and not channels:
        raise InputError("--notify has nowhere to send to; set notify.channels")
    recording = open_inputs(args, settings)
    settings = for_recording(settings, recording)
    # A file's times were checked as it was opened, so no jump in them needs witnesses.
    trusting = settings.ingest.model_copy(update={"max_jump_s": math.inf})
    pipeline = Pipeline(settings.model_copy(update={"ingest": trusting}), template_from(settings))
    others = f" and {len(args.files) - 1} more" if len(args.files) > 1 else ""
    source = f"{recording.path.name}{others} ({recording.format_name})"
    origin = Origin(settings, "archival", recording.simulated)
    with (
        open_channels(channels) as transports,
        open_store(args.out, Run("replay", source, settings, recording.simulated)) as store,
        closing(Outbox(store, origin, transports)) as outbox,
    ):
        try:
            with progress_bar("Replaying") as show:
                chunks = guided(
                    with_progress(recording, show),
                    pipeline.ingest,
                    settings.pulsar,
                    recording.duration_s,
                    recording.barycentric,
                )
                _replay(chunks, pipeline, store, outbox)
            outbox.release()
            outbox.drain(math.inf, _DELIVERY_TRIES)
            outbox.settle()
            store.commit()
        except Rejected as error:
            raise InputError(f"{recording.path}: {error}") from error
        except sqlite3.Error as error:
            raise InputError(f"{args.out}: cannot be written: {error}") from error
        if store.next_pulse == 0:
            raise InputError(
                f"{recording.path}: it holds no whole rotation of {settings.pulsar.period:g} s "
                "that is not NaN; check it and --period"
            )
    print_summary(args.out)
    if failed := [name for name, courier in outbox.couriers.items() if courier.waiting]:
        raise InputError(f"the results are stored, but alerts did not reach {', '.join(failed)}")


def _replay(chunks: Iterable[Chunk], pipeline: Pipeline, store: Writer, outbox: Outbox) -> None:
    def keep(findings: Findings) -> None:
        store.add(findings)
        outbox.address(findings.alerts)
        if (findings.verdicts["pulse"][-1:] >= store.next_pulse + _PAGE_ROTATIONS).any():
            store.commit()

    try:
        for chunk in chunks:
            keep(pipeline.feed(chunk))
        keep(pipeline.flush())
    finally:
        store.commit()  # What came before a damaged part, or before Ctrl-C, is kept.
