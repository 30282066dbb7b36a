"""`check` tests that the settings are sound, the stream makes sense and an alert would arrive."""

import argparse
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import zmq

from monitor.alert.sequence import next_record
from monitor.archive.survey.background import with_surveyed_background
from monitor.commands.options import add_settings_options, number_that, settings_from
from monitor.daemon.folding import EphemerisWatch
from monitor.daemon.loop import WHY_DROPPED
from monitor.daemon.metrics import Metrics
from monitor.daemon.receiver import Receiver, unused_topic
from monitor.daemon.state import RECENT_ROTATIONS, condition_of, mismatches_of, sensitivity_in
from monitor.daemon.warm_up import warm_up
from monitor.ephemeris.spin_parameters import frame_for
from monitor.errors import InputError, Rejected
from monitor.formats.period_check import check_period_setting
from monitor.formats.settings import template_from
from monitor.notify.channels import transport_of
from monitor.notify.channels.transport import Transport
from monitor.notify.dispatch import attempt
from monitor.notify.incidents import Incidents
from monitor.notify.notice import Origin, expected_page_url, notice_of
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert, Level
from monitor.records.arrays import DAY_S, Table, join
from monitor.records.chunks import FluxChunk, Pulses
from monitor.records.dates import duration, unix_s, when
from monitor.records.epoch import FIRST_DATE_MJD, UNIX_EPOCH
from monitor.records.stokes import npol_of
from monitor.records.timing import NO_SITE, Frame
from monitor.settings.schema import IngestSettings, Settings
from monitor.store.rows import Delivery

# A sender may happen to restart, or to take up a new ephemeris, while we listen.
_MOST_RESTARTS = 2
# A pager whose incident is closed at once may never ring.
_RINGING_S = 15.0


@dataclass
class _Heard:
    messages: int = 0
    size_bytes: int = 0
    data_s: float = 0.0
    last: FluxChunk | None = None
    verdicts: list[Table] = field(default_factory=list)
    rejected: Counter[str] = field(default_factory=Counter)
    why: dict[str, str] = field(default_factory=lambda: dict(WHY_DROPPED))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings_options(parser)
    parser.add_argument(
        "--seconds",
        type=number_that(lambda seconds: 0 <= seconds < math.inf, "0 or more"),
        default=10.0,
        metavar="S",
        help="how long to listen (default: 10; 0 not at all). With `pull`, the messages that "
        "it takes are lost to a running daemon",
    )
    parser.add_argument(
        "--test-alert", action="store_true", help="send a `test` alert through every channel"
    )


def run(args: argparse.Namespace) -> None:
    settings = with_surveyed_background(settings_from(args))
    doubt = check_period_setting(settings.pulsar)
    pipeline = Pipeline(
        settings, template_from(settings), frame_for(settings.pulsar, Frame(), None)
    )
    ephemeris = EphemerisWatch(settings.pulsar, pipeline, Metrics(""))
    if settings.follow_up.enabled and "sampler" in settings.follow_up.model_fields_set:
        from monitor.fitting.samplers.run import require_sampler

        require_sampler(settings.follow_up.sampler)
    print(f"Settings: valid, for {settings.pulsar.name}{', but see the warning' * bool(doubt)}.")
    if settings.notify.channels and not settings.pulsar.position:
        print("  Alerts will give no position; set pulsar.ra and pulsar.dec.")
    if not pipeline.compares_nights:
        print(f"  {NO_SITE}")
    if note := unused_topic(settings.ingest):
        print(f"  {note}")
    with closing(ephemeris):
        stream = _check_stream(settings, pipeline, ephemeris, args.seconds)
        problems = list(stream) if args.seconds else []
    if problems and doubt:
        problems.insert(0, doubt)
    problems += _check_channels(settings, args.test_alert)
    if problems:
        raise InputError("; ".join(problems))


def _check_stream(
    settings: Settings, pipeline: Pipeline, ephemeris: EphemerisWatch, seconds: float
) -> Iterator[str]:
    """Print what the stream holds, and yield whatever is wrong with it."""
    warm_up()
    try:
        heard = _listen(settings.ingest, pipeline, ephemeris, seconds)
    except InputError as error:
        hint = " (a running daemon would hold it; --seconds 0 leaves the stream alone)"
        yield f"{error}{hint if 'in use' in str(error) else ''}"
        return
    if not heard.messages:
        yield (
            f"no message came in {seconds:g} s; check the sender, and ingest.endpoint, "
            "ingest.socket, ingest.bind and ingest.topic"
        )
        return
    rate = f"{heard.messages / seconds:.3g} a second, {heard.size_bytes / seconds / 1e6:.3g} MB/s"
    print(f"  Messages: {heard.messages:,} ({rate})")
    for reason, count in heard.rejected.most_common():
        print(f"  Rejected: {count:,}, as {heard.why[reason]}")
    if heard.rejected:
        yield f"{heard.rejected.total():,} of {heard.messages:,} messages were rejected"
    if heard.last:
        _describe(heard.last, heard.data_s / seconds, pipeline)
        if latest := pipeline.observer.ingest.latest:
            for misfit in mismatches_of(settings.pulsar, latest, 0.0, ephemeris.newest).values():
                print(f"  {misfit}")
        if latest and latest.segment > _MOST_RESTARTS:
            yield (
                f"the stream seemed to start anew {latest.segment:,} times; each message's "
                "`seconds` must agree with its `offset` to 0.25 s, and its form must stay the same"
            )
        yield from _check_pulse(join(heard.verdicts), heard.data_s, pipeline)


def _listen(
    settings: IngestSettings, pipeline: Pipeline, ephemeris: EphemerisWatch, seconds: float
) -> _Heard:
    heard = _Heard()
    with zmq.Context() as context, closing(Receiver(context, settings, Metrics(""))) as receiver:
        shared = "; a running daemon loses what is taken" if settings.socket == "pull" else ""
        where = f"{receiver.endpoint} ({settings.socket}{shared})"
        print(f"Stream: listening for {seconds:g} s at {where}", flush=True)
        until_s = time.monotonic() + seconds
        while (left_s := until_s - time.monotonic()) > 0:
            if message := receiver.receive(min(left_s, 0.25)):
                heard.messages += 1
                heard.size_bytes += message.size_bytes
                try:
                    for chunk in ephemeris.prepare(receiver.decode(message)):
                        heard.verdicts.append(pipeline.feed(chunk).verdicts)
                        heard.last = chunk
                        heard.data_s += len(chunk.flux) * chunk.step_s
                except Rejected as error:
                    heard.rejected[error.reason] += 1
                    heard.why[error.reason] = str(error)
    heard.verdicts.append(pipeline.flush().verdicts)
    heard.rejected.update(pipeline.observer.ingest.dropped)
    return heard


def _describe(last: FluxChunk, speed: float, pipeline: Pipeline) -> None:
    latest = pipeline.observer.ingest.latest
    if isinstance(last, Pulses):
        kind = f"pulses of {last.flux.shape[1]:,} bins, with a period of {last.period_s:.9g} s"
        if last.tsamp_s:
            kind += f", gated to {last.flux.shape[1] * last.tsamp_s / last.period_s:.1%} of it"
    else:
        kind = f"samples {last.tsamp_s * 1e6:g} microseconds apart"
        if latest:
            count = latest.period_s / last.tsamp_s
            kind += f", {count:,.0f} to the period of {latest.period_s:.9g} s"
    if last.stokes is not None:
        kind += f", in {npol_of(last.stokes)} polarisations"
    print(f"  Data: {kind}; {speed:.3g} times real time")
    mjd = last.mjd + (last.seconds + len(last.flux) * last.step_s) / DAY_S
    lag_s = time.time() - unix_s(mjd)
    side = "behind" if lag_s >= 0 else "ahead of"
    if mjd > FIRST_DATE_MJD:
        print(f"  Time: {when(mjd)}, {duration(abs(lag_s))} {side} this machine's clock")
    if last.simulated:
        print("  It is marked as simulated, so the daemon would take it for a drill.")
    if latest:
        print(
            f"  Rotations: {latest.pulse + 1:,}, of which {pipeline.observer.ingest.lost:,} missing"
        )


def _check_pulse(verdicts: Table, data_s: float, pipeline: Pipeline) -> Iterator[str]:
    recent = verdicts[-RECENT_ROTATIONS:]
    condition = condition_of(recent, True, pipeline.alerter.alert_status().learning)
    if np.isfinite(snr := pipeline.observer.confirmer.usual_snr) and snr > 0:
        print(f"  Pulse: a usual one has S/N {snr:.1f}")
    if np.isfinite(linear := verdicts["linear_fraction"]).any():
        print(f"  Polarisation: a usual pulse is {np.nanmedian(linear):.0%} linear")
    if sensitivity := sensitivity_in(recent):
        print(f"  Sensitivity: {sensitivity}")
    print(f"  State: {condition}")
    if condition.state == "blind" or len(recent) == 0:
        yield (
            f"no null could have been seen in {duration(data_s)} of data ({condition.reason}); "
            "check the source and pulsar.period, or listen for more --seconds"
        )


def _check_channels(settings: Settings, send: bool) -> Iterator[str]:
    if not settings.notify.channels:
        print("Channels: none; alerts reach only the store, the metrics and the status page.")
        if send:
            yield "--test-alert has nowhere to send to; set notify.channels"
    for name, channel in settings.notify.channels.items():
        trouble = ""
        # A running daemon holds the address of a `pub` channel, so it is bound only for a test
        # alert.
        if send or channel.kind != "pub":
            try:
                with closing(transport_of(channel, settings.notify.author)) as transport:
                    trouble = _send_test(settings, name, transport) if send else ""
            except InputError as error:
                trouble = str(error)
        fine = "a test alert was sent" if send else "set up; --test-alert would try it"
        print(
            f"Channel {name} ({channel.kind}, from {channel.level}): {trouble or fine}", flush=True
        )
        if trouble:
            yield f"channel {name}: {trouble}"


def _send_test(settings: Settings, name: str, transport: Transport) -> str:
    """Send a test alert, and end it if it opened an incident. Return what went wrong."""
    channel = settings.notify.channels[name]
    origin = Origin(settings, "test", page_url=expected_page_url(settings))
    incidents = Incidents(every_record=True)

    def send_record(alert: Alert) -> str:
        notice = notice_of(alert, origin)
        labelled = incidents.hear(notice) if channel.is_for_people else None
        return str(attempt(transport, Delivery(name, labelled or notice)) or "")

    alert = _test_alert(channel.level)
    if not transport.keeps_incidents:
        return send_record(alert)
    try:
        if not (trouble := send_record(alert)):
            print(f"Channel {name}: a test incident is open for {_RINGING_S:g} s", flush=True)
            time.sleep(_RINGING_S)
    finally:
        # Even an attempt that failed may have opened the incident.
        unclosed = send_record(next_record(alert, "ended", alert.mjd, summary="The test is over."))
    return trouble or (unclosed and f"close the test incident by hand, as {unclosed}")


def _test_alert(level: str) -> Alert:
    now = datetime.now(UTC)
    mjd = UNIX_EPOCH.after(now.timestamp()).as_mjd()
    name = f"test-{now:%Y%m%d-%H%M%S}"
    summary = "`glitch-monitor check` is trying this channel."
    return Alert(name, 1, Level[level.upper()], "initial", "open", mjd, mjd, math.nan, summary)
