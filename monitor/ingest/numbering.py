"""Number each observation on from the last, even if another process gave its verdicts."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from monitor.records.arrays import DAY_S
from monitor.records.findings import Findings
from monitor.records.rotations import VERDICT, Verdict
from monitor.records.state import Stateful


class Numbering(Stateful):
    SAVED: ClassVar = {"numbering": {"last": "_last", "shifts": "_shifts"}}
    _shifts: dict[str, int]

    def __init__(self) -> None:
        self._last = np.zeros(1, VERDICT)
        self._last["pulse"] = -1
        self._shifts = {"pulse": 0, "segment": 0, "lock": 0}

    def place(self, findings: Findings) -> Findings:
        """Return findings with their numbers shifted. This changes their table of verdicts.

        There must be at least one verdict.
        """
        verdicts = findings.verdicts
        if findings.opens and self._last[0]["pulse"] >= 0:
            self._shifts = _shifts(self._last[0], verdicts[0])
        for column, shift in self._shifts.items():
            if shift:
                verdicts[column] += shift
        self._last = verdicts[-1:]
        shift = self._shifts["pulse"]
        if not shift:
            return findings
        return replace(
            findings,
            events=tuple(replace(each, pulse=each.pulse + shift) for each in findings.events),
            late_vetoes=tuple(
                replace(each, pulse=each.pulse + shift, at_pulse=each.at_pulse + shift)
                for each in findings.late_vetoes
            ),
            self_tests=tuple(
                replace(each, pulse=each.pulse + shift) for each in findings.self_tests
            ),
            reference_pulses=tuple(
                replace(each, pulse=each.pulse + shift) for each in findings.reference_pulses
            ),
        )


def _shifts(last: Verdict, first: Verdict) -> dict[str, int]:
    gap_s = float(first["mjd"] - last["mjd"]) * DAY_S
    return {
        "pulse": int(last["pulse"] + max(1, round(gap_s / last["period_s"])) - first["pulse"]),
        "segment": int(last["segment"] + 1 - first["segment"]),
        "lock": int(last["lock"] + 1 - first["lock"]),
    }
