"""Findings as compact bytes, for the way from a worker to the disk. Nothing here is a pickle."""

import io
import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from monitor.records.arrays import Table
from monitor.records.findings import Event, Findings, LateVeto, ReferencePulse, SelfTest
from monitor.records.rotations import VERDICT, Status, blank_verdicts
from monitor.records.shapelet import Fit, Shapelet
from monitor.records.timing import Frame
from monitor.vetoes.rules import Veto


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
