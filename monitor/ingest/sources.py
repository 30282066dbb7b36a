"""Decide which data is kept from timing and the alerts: another source's, or an excluded span.

Data is the pulsar's only if both its label and its period allow that.
"""

import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from monitor.records.arrays import Table
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.records.findings import Findings
from monitor.records.rotations import LINEAR_COLUMNS, Status
from monitor.records.sources import SAME_SOURCE, Source, names_same_pulsar
from monitor.records.state import Snapshot, Stateful
from monitor.settings.schema import SAME_PERIOD, VELA_PERIOD_S, PulsarSettings
from monitor.vetoes.rules import Veto


class Expected(NamedTuple):
    """This says whether the pulsar is known to be among the data, and to go by its own name."""

    at_all: bool = False
    by_name: bool = False


class SourceCheck(Stateful):
    """The check picks out the pulsar. Until that is expected, any other is watched in its place."""

    SAVED: ClassVar = {"expected": "expected", "stand_in": "_stand_in"}
    expected: Expected
    _stand_in: tuple[int, float, float] | None = None
    """A source that was watched in the pulsar's place has this first pulse, and span of MJD."""

    def __init__(self, pulsar: PulsarSettings) -> None:
        self._pulsar = pulsar
        given = pulsar.model_fields_set
        # With another period, the default name says nothing.
        self._name = pulsar.name if pulsar.is_vela or "name" in given else ""
        by_period = "period" in given and not pulsar.ephemeris
        self.expected = Expected(by_period or ("name" in given and pulsar.is_vela))
        self.refusal = ""
        """These sentences say why the latest data is set aside. They are empty if it is not."""

    def expect(self, sources: Iterable[Source | None]) -> None:
        """Note all the sources in an archive. If none is the pulsar, they are all watched."""
        self.expected = Expected()
        ours = [source for source in sources if source and self._fits(source)]
        if self._pulsar.ephemeris:  # An ephemeris may fold samples at any period.
            ours = [source for source in ours if source.period_s or self._is_named(source)]
        self.expected = Expected(bool(ours), any(map(self._is_named, ours)))

    def veto_of(self, source: Source | None) -> Veto:
        """Return the reason to set a source's data aside, or Veto.NONE if it is watched."""
        if source and source.is_diode:
            return Veto.DIODE
        if not source or self._fits(source) or not self.expected.at_all:
            return Veto.NONE
        return Veto.OTHER_SOURCE

    def check(self, source: Source | None) -> Veto:
        """Return the veto of the latest data, and put any reason for one in `refusal`."""
        veto = self.veto_of(source)
        self.refusal = ""
        if source and veto:
            label = f"is labelled {source.label!r} and " if source.label else ""
            what = "a calibration diode" if source.is_diode else f"not {self._name or 'the pulsar'}"
            self.refusal = (
                f"The stream {label}is folded at {(source.period_s or 0) * 1e3:.4g} ms. That is "
                f"{what}, so it is set aside. If this is wrong, check the label, pulsar.name and "
                "pulsar.period."
            )
        return veto

    def admit(self, source: Source, verdicts: Table) -> Fault | None:
        """Note data that is watched. If it is the pulsar at last, set aside all before it."""
        pulse = verdicts["pulse"].item(0)
        mjd = verdicts["mjd"]
        if not self._fits(source):
            first_pulse, start_mjd, _ = self._stand_in or (pulse, mjd.item(0), 0.0)
            self._stand_in = first_pulse, start_mjd, mjd.item(-1)
            return None
        self.expected = Expected(True, self.expected.by_name or self._is_named(source))
        if not self._stand_in:
            return None
        first_pulse, start_mjd, end_mjd = self._stand_in
        self._stand_in = None
        summary = (
            f"The data from {when(start_mjd)} to {when(end_mjd)} is set aside, as it is of "
            f"another source than {self._name or 'the pulsar'}, which has now come."
        )
        span = first_pulse, pulse - 1, start_mjd, end_mjd
        return Fault(*span, "set aside", Veto.OTHER_SOURCE, summary, mjd.item(0))

    def _is_named(self, source: Source) -> bool:
        return bool(source.label and self._name and names_same_pulsar(source.label, self._name))

    def _fits(self, source: Source) -> bool:
        if source.is_diode or not self._fits_period(source.period_s):
            return False
        if not (source.label and self._name):
            return True
        same = names_same_pulsar(source.label, self._name)
        # A label such as `beam1` counts against the data only if others have named the pulsar.
        return not self.expected.by_name if same is None else same

    def _fits_period(self, period_s: float | None) -> bool:
        pulsar = self._pulsar
        if period_s is None:
            return True
        if not pulsar.is_vela:  # The setting may be rough, and is only needed to fold samples.
            return math.isclose(period_s, pulsar.period, rel_tol=SAME_PERIOD)
        known_s = (pulsar.period, VELA_PERIOD_S)
        return any(math.isclose(period_s, each, rel_tol=SAME_SOURCE) for each in known_s)

    def snapshot(self) -> Snapshot:
        return {"seen": {"name": self._name, "period_s": self._pulsar.period} | super().snapshot()}

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot, unless the settings now name another pulsar.

        Settings that have been put right may describe what was only a stand-in before.
        """
        seen = snapshot["seen"]
        same_period = math.isclose(seen["period_s"], self._pulsar.period, rel_tol=SAME_SOURCE)
        if seen["name"] == self._name and same_period:
            by_settings = self.expected.at_all
            super().restore(seen)
            self.expected = self.expected._replace(at_all=self.expected.at_all or by_settings)


def first_watched(sources: Sequence[Source | None], pulsar: PulsarSettings) -> int:
    """Return the index of the first of an archive's sources that is not set aside, or else 0."""
    check = SourceCheck(pulsar)
    check.expect(sources)
    return next((i for i, source in enumerate(sources) if not check.veto_of(source)), 0)


def set_aside(findings: Findings, veto: Veto) -> Findings:
    """Keep only the count of the rotations and their S/N. This changes the table of verdicts."""
    verdicts = findings.verdicts
    present = verdicts["status"] != Status.MISSING
    verdicts["status"][present] = Status.VETOED
    verdicts["veto"][present] = veto
    verdicts["live_ns"] = 0
    for name in ("residual_s", "arrival_s", "rarity", "flux_ratio", *LINEAR_COLUMNS):
        verdicts[name] = np.nan
    return Findings(verdicts, opens=findings.opens, frame=findings.frame, source=findings.source)


class Exclusion(Stateful):
    """An exclusion by hand may reach past the latest data, and then holds for data yet to come.

    It ends for good with the first rotation that is dated outside its span.
    """

    SAVED: ClassVar = {"span": "span_mjd"}
    span_mjd: tuple[float, float] | None = None

    def count_rows(self, verdicts: Table) -> int:
        """Return how many of the next verdicts, from the first on, are excluded."""
        if not self.span_mjd:
            return 0
        start_mjd, end_mjd = self.span_mjd
        outside = (verdicts["mjd"] < start_mjd) | (verdicts["mjd"] > end_mjd)
        if not outside.any():
            return len(verdicts)
        self.span_mjd = None
        return int(outside.argmax())
