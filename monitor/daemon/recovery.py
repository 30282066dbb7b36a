"""Work out the spin model again from the TOAs of a store that was written before format 6.

Those releases could not set a visit aside, so one bad night may have spoiled the model, the
background and the alerts. The stored TOAs go once through a pipeline of their own, and the daemon
goes on from what that finds. `archive.rework` cannot do this, as it starts from a kept state, and
changes only what an exclusion changes.
"""

import logging
import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from monitor.alert.revision import is_same_glitch
from monitor.alert.stage import Alerter
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert, SpinUp
from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.records.findings import Findings, merge
from monitor.records.rotations import blank_verdicts
from monitor.records.sources import Source
from monitor.records.timing import Frame, GlitchUpdate
from monitor.settings.schema import Settings
from monitor.store.counts import counts_by_snr_range
from monitor.store.reader import open_own_results
from monitor.store.rows import Row
from monitor.store.stretches import Stretch, placed, stretches_of
from monitor.store.verdicts import put_toas
from monitor.store.writer import Writer
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

# For this long after another source, an earlier release still compared pulses with that source's.
_AFTERMATH_S = 30.0


class _Stored(NamedTuple):
    stretches: list[Stretch]
    rows: dict[str, list[Row]]
    """This holds the TOAs and the phase steps by table. Each has its `stretch` and its `pulse`."""
    alerts: list[tuple[int, Alert]]
    """This holds the last record of each alert, with the pulse at which it was raised."""


def recover(store: Writer, folder: Path, pipeline: Pipeline, settings: Settings) -> Findings:
    """Mend a pipeline from before format 6, and return the alert records that must be sent."""
    frame = settings.pulsar.over(pipeline.observer.frame)
    if not store.next_pulse or store.noted("sources.seen") or frame.kind != "pulses":
        return Findings()
    log.info("Working out the spin model again from the stored TOAs; this is done only once.")
    try:
        stored = _read(folder)
    except InputError as error:
        log.warning("%s; the spin model is kept as it was", error)
        return Findings()

    rerun = Pipeline(settings, frame=pipeline.observer.frame)
    found = merge([*_rerun(rerun, stored.stretches, stored.rows["toas"], frame), rerun.flush()])
    pipeline.sources.restore(rerun.sources.snapshot())
    if rerun.timing.tracker.model:
        pipeline.timing.restore(rerun.timing.snapshot())
    _place(store, stored)
    for fault in found.faults:
        log.warning("%s", fault.summary)
    store.add(Findings(faults=found.faults))
    if found.faults:
        # On a full disk the rulings wait for a later commit, and the background stays as it is.
        with suppress(InputError, sqlite3.Error):
            store.commit()
            with open_own_results(folder) as results:
                pipeline.alerter.recount(counts_by_snr_range(results))
    return Findings(alerts=tuple(_corrections(pipeline.alerter, stored, found, rerun)))


def place_rows(store: Writer, folder: Path) -> None:
    """Number the TOAs from before format 6 by their rotations, so that they can be set aside."""
    with open_own_results(folder) as results:
        if not any(results.rows("SELECT 1 FROM toas WHERE pulse < 0")):
            return
    _place(store, _read(folder))


def _place(store: Writer, stored: _Stored) -> None:
    for table, rows in stored.rows.items():
        store.place(table, {row["number"]: row["pulse"] for row in rows})


def _read(folder: Path) -> _Stored:
    with open_own_results(folder) as results:
        stretches = stretches_of(results)
        rows = {
            table: [*placed(results.rows(f"SELECT * FROM {table} ORDER BY number"), stretches)]
            for table in ("toas", "phase_steps")
        }
        firsts = results.rows("SELECT id, mjd FROM alerts WHERE record_number = 1 ORDER BY number")
        lasts = {alert.id: alert for alert in results.last_records()}
        alerts = [(row["pulse"], lasts[row["id"]]) for row in placed(firsts, stretches)]
    return _Stored(stretches, rows, alerts)


def _corrections(
    alerter: Alerter, stored: _Stored, found: Findings, rerun: Pipeline
) -> Iterator[Alert]:
    """Retract alerts that rested on bad data, and report a glitch that it hid or sized wrongly."""
    now_mjd = stored.stretches[-1].end_mjd
    standing = []
    for pulse, alert in stored.alerts:
        if why := _why_unfounded(pulse, alert, found):
            yield alerter.withdraw(alert, why, now_mjd)
        else:
            standing.append(alert)
    alerter.date_alerts({alert.id: pulse for pulse, alert in stored.alerts})
    tracker = rerun.timing.tracker
    news = []
    if (glitch := tracker.glitch) and glitch.spin_up:
        has_alert = any(
            is_same_glitch(glitch.spin_up, each) for each in _standing_glitches(standing)
        )
        news.append(replace(glitch, row=0, mjd=now_mjd, news="measured" if has_alert else "found"))
    if tracker.model and not tracker.detector.toas:
        news.append(GlitchUpdate(0, now_mjd, "settled", None, math.inf))
    yield from alerter.feed(blank_verdicts(0), glitch_updates=news)


def _rerun(
    pipeline: Pipeline, stretches: list[Stretch], toas: list[Row], frame: Frame
) -> Iterator[Findings]:
    sources = [Source("", stretch.period_s) for stretch in stretches]
    pipeline.sources.expect(s for s, each in zip(sources, stretches, strict=True) if each.has_pulse)
    by_stretch = {index: [*own] for index, own in groupby(toas, lambda toa: toa["stretch"])}
    for index, (stretch, source) in enumerate(zip(stretches, sources, strict=True)):
        if stretch.has_pulse and pipeline.sources.veto_of(source):
            for later in stretches[index + 1 : index + 2]:
                if 0 <= (later.start_mjd - stretch.end_mjd) * DAY_S < OBSERVATION_GAP_S:
                    stretch.take_from(later, _AFTERMATH_S)
            yield Findings(faults=(_of_another_source(stretch, stretches[-1].end_mjd),))
        elif stretch.has_pulse:
            own = [toa for toa in by_stretch.get(index, []) if toa["pulse"] >= stretch.first_pulse]
            verdicts = _verdicts_of(stretch, own, frame)
            verdicts["segment"] = -1 - index  # The model allows a phase step between any two.
            yield pipeline.feed_findings(Findings(verdicts, source=source))


def _verdicts_of(stretch: Stretch, toas: list[Row], frame: Frame) -> Table:
    """Return a verdict for each TOA, between two that only mark the ends of the stretch."""
    verdicts = blank_verdicts(len(toas) + 2)
    verdicts["period_s"] = stretch.period_s
    verdicts["pulse"] = [stretch.first_pulse, *(toa["pulse"] for toa in toas), stretch.last_pulse]
    verdicts["mjd"] = [stretch.start_mjd, *(toa["mjd"] for toa in toas), stretch.end_mjd]
    verdicts["decided_mjd"] = verdicts["mjd"]
    put_toas(verdicts[1:-1], toas, frame)
    return verdicts


def _of_another_source(stretch: Stretch, now_mjd: float) -> Fault:
    summary = (
        f"The data from {when(stretch.start_mjd)} to {when(stretch.end_mjd)} is set aside, as its "
        f"period of {stretch.period_s * 1e3:.5g} ms is another source's."
    )
    span = stretch.first_pulse, stretch.last_pulse, stretch.start_mjd, stretch.end_mjd
    return Fault(*span, "set aside", Veto.OTHER_SOURCE, summary, now_mjd)


def _why_unfounded(pulse: int, alert: Alert, found: Findings) -> str:
    """Return the reason to retract an alert, or an empty string if it may stand."""
    rulings = {fault.first_pulse: fault for fault in found.faults}.values()
    earlier = [each for each in rulings if each.state != "cleared" and each.first_pulse <= pulse]
    if alert.state == "retracted" or not earlier:
        return ""
    fault = max(earlier, key=lambda each: each.first_pulse)
    if fault.covers(pulse) and fault.state == "set aside":
        return fault.summary
    spin_up = alert.spin_up
    if spin_up and not any(
        is_same_glitch(spin_up, each) for each in _standing_glitches(found.alerts)
    ):
        return f"Bad data had spoiled the spin model. {fault.summary}"
    return ""


def _standing_glitches(records: Iterable[Alert]) -> list[SpinUp]:
    lasts = {alert.id: alert for alert in records}.values()
    return [last.spin_up for last in lasts if last.spin_up and last.state != "retracted"]
