"""What a survey's workers do. They read recordings, and write nothing."""

import io
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from monitor.archive.grouping import Observation, Span, span_of
from monitor.archive.judge import observe
from monitor.archive.replay import in_batches
from monitor.archive.threads import usable_cores
from monitor.errors import InputError
from monitor.formats import ReadOptions
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import for_recording
from monitor.records.arrays import Floats, Table
from monitor.records.findings import Event, Findings, LateVeto, ReferencePulse, SelfTest
from monitor.records.rotations import VERDICT, Status, blank_verdicts
from monitor.records.shapelet import Fit, Shapelet
from monitor.records.timing import Frame
from monitor.settings.schema import Settings
from monitor.vetoes.rules import Veto

_PIECE_ROTATIONS = 1 << 15


@dataclass(frozen=True)
class Judged:
    pieces: list[bytes]
    """Packed findings, in order."""
    pulsar: str
    simulated: bool
    warnings: list[str]


@dataclass(frozen=True)
class Unreadable:
    paths: tuple[Path, ...]
    reason: str


def inspect(path: Path, options: ReadOptions) -> Span | Unreadable:
    try:
        with _warnings():  # They come again when it is judged.
            return span_of(path, options)
    except InputError as error:
        return Unreadable((path,), str(error))


def judge(
    observation: Observation, settings: Settings, template: Floats | None, spare_cores: bool = False
) -> Judged | Unreadable:
    try:
        with _warnings() as warnings:
            recording = observation.open()
            if not observation.options.period_s:  # One that was given is questioned only once.
                PeriodCheck(settings.pulsar, observation.paths).check_headers(recording)
            observed = observe(recording, settings, template, spare_cores and usable_cores() > 1)
            pieces = [pack(piece) for piece in in_batches(observed, _PIECE_ROTATIONS)]
    except InputError as error:
        # A message names its file first, and that may be the partner of one of ours.
        named = [p for p in observation.paths if str(error).startswith(f"{p}:")]
        named = named or [
            p for p in observation.paths if str(error).startswith(f"{p.with_suffix('')}.")
        ]
        return Unreadable(tuple(named[:1]) or observation.paths, str(error))
    return Judged(
        pieces, for_recording(settings, recording).pulsar.name, recording.simulated, warnings
    )


def pack(findings: Findings) -> bytes:
    with_flux: list[Event | ReferencePulse] = [*findings.events, *findings.reference_pulses]
    plain = asdict(replace(findings, verdicts=findings.verdicts[:0]))
    del plain["verdicts"], plain["source"]  # The catalogue has that of each file.
    plain["specimens"] = plain.pop("reference_pulses")  # Their stored name.
    for record in (*plain["events"], *plain["specimens"]):
        record["flux"] = record["flux"].shape
    arrays = {name: findings.verdicts[name] for name in VERDICT.names or ()}
    arrays["plain"] = np.frombuffer(json.dumps(plain).encode(), np.uint8)
    arrays["flux"] = np.frombuffer(b"".join(each.flux.tobytes() for each in with_flux), np.uint8)
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    return file.getvalue()


def unpack(blob: bytes) -> Findings:
    with np.load(io.BytesIO(blob), allow_pickle=False) as arrays:
        plain = json.loads(arrays["plain"].tobytes())
        flux = io.BytesIO(arrays["flux"].tobytes())
        verdicts = blank_verdicts(len(arrays["pulse"]))
        for name in arrays.keys() & (VERDICT.names or ()):  # Format 1 has no depths.
            verdicts[name] = arrays[name]
    frame = plain.get("frame") and Frame.from_plain(plain["frame"])
    if not frame:
        frame = _timed_by_residuals(verdicts)
    for records, dtype in ((plain["events"], np.dtype("f4")), (plain["specimens"], np.dtype("f2"))):
        for record in records:
            data = flux.read(int(np.prod(record["flux"])) * dtype.itemsize)
            record["flux"] = np.frombuffer(data, dtype).reshape(record["flux"])
    return Findings(
        verdicts,
        tuple(map(_event, plain["events"])),
        tuple(LateVeto(**late | {"veto": Veto(late["veto"])}) for late in plain["late_vetoes"]),
        tuple(SelfTest(**test) for test in plain["self_tests"]),
        reference_pulses=tuple(ReferencePulse(**reference) for reference in plain["specimens"]),
        opens=plain["opens"],
        frame=frame,
    )


def _timed_by_residuals(verdicts: Table) -> Frame | None:
    """Before format 3 there were only residuals. Those of flux are arrival times, to an offset."""
    if not (np.isfinite(verdicts["snr"]).any() or verdicts["veto"].any()):
        return Frame("residuals")
    verdicts["arrival_s"] = np.remainder(verdicts["residual_s"], verdicts["period_s"])
    return None


def _event(plain: dict[str, Any]) -> Event:
    fit = plain["fit"] and Fit(**plain["fit"] | {"best": Shapelet(**plain["fit"]["best"])})
    plain |= {"kind": Status(plain["kind"]), "veto": Veto(plain["veto"]), "fit": fit}
    plain["linear_fractions"] = tuple(plain.get("linear_fractions", ()))
    return Event(**plain)


class _Collector(logging.Handler):
    """A Dask worker may run several tasks in one process, and a task may have several threads."""

    current: ContextVar["_Collector | None"] = ContextVar("collector", default=None)

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if self.current.get() is self:
            self.lines.append(record.getMessage())


@contextmanager
def _warnings() -> Iterator[list[str]]:
    collector = _Collector()
    log = logging.getLogger("monitor")
    log.addHandler(collector)
    token = collector.current.set(collector)
    try:
        yield collector.lines
    finally:
        collector.current.reset(token)
        log.removeHandler(collector)
