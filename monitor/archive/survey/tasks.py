"""Define the tasks of a survey's workers, which read recordings and write nothing.

A worker returns its findings as compact bytes, which the catalogue stores as they are.
"""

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
class Analysed:
    pieces: list[bytes]
    """These are the findings in order, each as `pack` gave it."""
    pulsar: str
    simulated: bool
    warnings: list[str]


@dataclass(frozen=True)
class Unreadable:
    paths: tuple[Path, ...]
    reason: str


def inspect(path: Path, options: ReadOptions) -> Span | Unreadable:
    try:
        with _warnings():  # The same warnings come again when the file is analysed.
            return span_of(path, options)
    except InputError as error:
        return Unreadable((path,), str(error))


def analyse(
    observation: Observation, settings: Settings, template: Floats | None, spare_cores: bool = False
) -> Analysed | Unreadable:
    try:
        with _warnings() as warnings:
            recording = observation.open()
            # A period that the user gave has been checked already.
            if not observation.options.period_s:
                PeriodCheck(settings.pulsar, observation.paths).check_headers(recording)
            observed = observe(recording, settings, template, spare_cores and usable_cores() > 1)
            pieces = [pack(piece) for piece in in_batches(observed, _PIECE_ROTATIONS)]
    except InputError as error:
        # An error names its file first, but that may be the header of one of the observation's
        # files.
        named = [p for p in observation.paths if str(error).startswith(f"{p}:")]
        named = named or [
            p for p in observation.paths if str(error).startswith(f"{p.with_suffix('')}.")
        ]
        return Unreadable(tuple(named[:1]) or observation.paths, str(error))
    return Analysed(
        pieces, for_recording(settings, recording).pulsar.name, recording.simulated, warnings
    )


def pack(findings: Findings) -> bytes:
    """Return findings as the bytes of an .npz file. Nothing in it is a pickle."""
    with_flux: list[Event | ReferencePulse] = [*findings.events, *findings.reference_pulses]
    plain = asdict(replace(findings, verdicts=findings.verdicts[:0]))
    del plain["verdicts"], plain["source"]  # The catalogue has each file's source.
    plain["specimens"] = plain.pop("reference_pulses")  # They are stored under this name.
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
    """Return the frame of findings from before format 3, which had residuals but no arrival times.

    If the findings are of flux, there is no frame. Their residuals are then arrival times but for
    an offset, and are copied into `arrival_s`.
    """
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
    """This handler collects the warnings of one task.

    A Dask worker may run several tasks in one process, and a task may have several threads. So a
    context variable says whose warning each is.
    """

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
