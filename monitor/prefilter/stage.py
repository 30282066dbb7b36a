"""The prefilter as a stage: blocks of rotations in, measurements out."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from monitor.prefilter.gated_search import fills_rows
from monitor.prefilter.injection import dimmed_gate, dimmed_row
from monitor.prefilter.linear_fraction import Polarimeter
from monitor.prefilter.rows import RowFormat, blank_table, part_of, unmeasured
from monitor.prefilter.scan import (
    STATE,
    Limits,
    Workspace,
    has_profile,
    make_workspace,
    scan,
    wants_injection,
)
from monitor.prefilter.search import Detection, has_peak, surroundings, varies, was_among
from monitor.prefilter.template import (
    Filters,
    likeness,
    lost_percent,
    roughness,
    stands_up,
    window_bins,
)
from monitor.prefilter.tracking import is_lost
from monitor.records.arrays import Float32s, Floats, Table, from_plain, to_plain
from monitor.records.rotations import Block, Injection, Measured
from monitor.settings.schema import ModelSettings, PrefilterSettings
from monitor.vetoes.rules import Veto

_NO_ROW = np.empty(0, np.float32)
_NEVER = 2**62
# The template is replaced if it keeps less than this part of the S/N of the mean of later pulses.
# It is otherwise left alone, since any change shifts the arrival times.
_SAME_SHAPE = 0.985
_SAME_PULSE = 0.9
_CYCLIC = {"auto": -1, "continuous": 0, "cyclic": 1}


@dataclass(frozen=True)
class _Lock:
    """A pulse that is being followed."""

    profile: Floats
    filters: Filters
    work: Workspace
    lost_percent: int


class Prefilter:
    """Holds rotations back until it has found the pulse in them, and later one at most."""

    def __init__(
        self,
        settings: PrefilterSettings,
        model: ModelSettings,
        self_test_s: float = 0.0,
        template: Floats | None = None,
        self_test_ratio: float = 0.0,
    ) -> None:
        self._settings = settings
        self._model = model
        self._template = template
        self._template_crc = None if template is None else zlib.crc32(template.tobytes())
        self._self_test_s = self_test_s
        self._self_test_ratio = self_test_ratio
        self._limits = Limits(
            threshold_ln_bf=model.threshold_ln_bf,
            ln_broad_ratio=math.log(settings.broad_ratio),
            cyclic=_CYCLIC[settings.rows],
            gated=False,
        )
        self._row_format = RowFormat(0, math.inf, None)
        self._why_unseen = Veto.SIGNAL_LOST
        self.pulse_fills_rows = False
        """Whether it is so wide that the rows may be gated, though nothing says that they are."""
        self._lock: _Lock | None = None
        self._earlier_locks = 0
        self._surroundings: Floats | None = None
        self._learning: list[Block] = []
        self._held: Block | None = None
        self._before = _NO_ROW
        self._next_pulse = -1
        self._polarimeter = Polarimeter()

    @property
    def profile(self) -> Floats | None:
        """The mean pulse across the window, once it has been found."""
        return self._lock.profile if self._lock else None

    def feed(self, block: Block) -> Iterator[Measured]:
        oldest = self._learning[0] if self._learning else self._held or block
        self._polarimeter.hold(block, oldest.first_pulse - 1)
        if not self._row_format.suits(block):
            yield from self.flush()
            if self._lock:
                self._earlier_locks = int(self._lock.work.state["track"]["lock"][0])
            self._row_format = RowFormat(block.flux.shape[1], block.period_s, block.tsamp_s)
            self._lock = None
            self._before = _NO_ROW
            self._surroundings = None
            self._why_unseen = Veto.SIGNAL_LOST
            self.pulse_fills_rows = False
        cyclic = _CYCLIC["continuous" if block.continuous else self._settings.rows]
        if (cyclic, bool(block.tsamp_s)) != (self._limits.cyclic, self._limits.gated):
            self._limits = self._limits._replace(cyclic=cyclic, gated=bool(block.tsamp_s))
        while self._lock is None and len(block.flux):
            wanted = self._settings.learn_rotations - sum(len(b.flux) for b in self._learning)
            self._learning.append(part_of(block, 0, wanted))
            if len(block.flux) >= wanted:
                yield from self._learn()
            block = part_of(block, wanted, None)
        if len(block.flux):
            yield from self._follow(block)

    def flush(self) -> Iterator[Measured]:
        """Measure all that is held back, as nothing follows it."""
        if self._learning:
            yield from self._learn()
        if self._held is not None:
            held = self._held
            self._held = None
            yield from self._measure(held, _NO_ROW)

    def _learn(self) -> Iterator[Measured]:
        blocks = self._learning
        self._learning = []
        rows = np.concatenate([block.flux for block in blocks])
        detection = self._row_format.find(rows, self._model, self._template)
        self.pulse_fills_rows = self.pulse_fills_rows or (
            blocks[0].may_be_gated and fills_rows(rows)
        )
        if not isinstance(detection, Detection):
            # A cause that has shown once stands, though later rows be too faint or few to show it.
            self._why_unseen = (
                Veto.FILLS_ROW if self.pulse_fills_rows else detection or self._why_unseen
            )
            bins = window_bins(self._row_format.turn_bins, self._model)
            yield from (unmeasured(block, self._why_unseen, bins) for block in blocks)
            return
        state = np.zeros(1, STATE)
        state["track"]["zero"] = state["track"]["centre"] = detection.centre_bin
        state["track"]["lock"] = self._earlier_locks
        state["due"]["probe_pulse"] = (
            blocks[-1].first_pulse + len(blocks[-1].flux) if self._self_test_s else _NEVER
        )
        state["due"]["roughness"] = roughness(detection.profile)
        self._take_up(detection, rows, state, blocks[0].first_pulse)
        for block in blocks:
            yield from self._follow(block)

    def _find(self, rows: Float32s) -> Detection | None:
        assert self._lock is not None
        found = self._row_format.find(rows, self._model, self._template, len(self._lock.profile))
        self._lock.work.state["flanks"]["at_edge"] |= found is Veto.GATE_EDGE
        return found if isinstance(found, Detection) else None

    def _take_up(self, detection: Detection, rows: Float32s, old: Table, pulse: int) -> None:
        """Start to follow a pulse, with two trial runs on the rows in which it was found.

        The first shows where its other components lie, and the second learns the noise beside them.
        """
        same_template = self._lock is not None and detection.profile is self._lock.profile
        state = self._trial_run(
            detection, rows, self._trial_run(detection, rows, np.zeros(1, STATE))
        )
        self._surroundings = surroundings(rows, detection.centre_bin, len(detection.profile))
        track = state["track"]
        earlier = old["track"]
        track["centre"] = detection.centre_bin
        track["drift"] = 0
        track["seen_share"] = 1
        track["pulse"] = track["seen_pulse"] = pulse
        nbin = self._row_format.nbin
        turns = (
            0
            if self._row_format.tsamp_s
            else np.round((track["centre"] - earlier["centre"]) / nbin)
        )
        track["lock"] = earlier["lock"] + 1
        track["zero"] = earlier["zero"] + turns * nbin
        # A pulse that comes out of a fade where it went in is timed as before.
        moved_bins = abs(track["centre"] - earlier["centre"] - turns * nbin)
        same = same_template and moved_bins < len(detection.profile) / 4
        track["timing_lock"] = earlier["timing_lock"] if same else track["lock"]
        for name in ("probe_pulse", "roughness"):
            state["due"][name] = old["due"][name]
        state["crossing"] = old["crossing"]

    def _trial_run(self, detection: Detection, rows: Float32s, earlier: Table) -> Table:
        state = np.zeros(1, STATE)
        track = state["track"]
        noise = state["noise"]
        track["centre"] = detection.centre_bin
        track["seen_share"] = 1
        noise["gain"] = 1 / detection.noise
        noise["spike_sigma"] = detection.spike_sigma
        noise["flat_bins"] = detection.flat_bins
        state["due"]["probe_pulse"] = _NEVER
        state["flanks"]["pulse_first"], state["flanks"]["pulse_stop"] = detection.span
        state["flanks"]["middle_bins"] = detection.middle_bins
        for name in ("steady", "steady_rows"):
            noise[name] = earlier["noise"][name]
        lock = self._lock_on(detection.profile, state)
        table = blank_table(Block(0, np.zeros(len(rows)), self._row_format.period_s, rows, 0))
        done = 0
        windows = np.empty((len(rows), len(lock.profile)), np.float32)
        while done < len(rows):
            done = self._scan(_NO_ROW, rows, _NO_ROW, done, table, windows, lock.work)
            state["due"]["kept"] = state["due"]["summed"] = 0
        lock.work.profile_sum[:] = 0
        return state

    def _lock_on(self, profile: Floats, state: Table) -> _Lock:
        filters = self._row_format.filters(profile, self._model, state[0]["flanks"])
        work = make_workspace(state, filters, self._settings.learn_rotations, self._row_format.nbin)
        uncut_bins = window_bins(self._row_format.turn_bins, self._model)
        self._lock = _Lock(profile, filters, work, lost_percent(filters, uncut_bins))
        return self._lock

    def _follow(self, block: Block) -> Iterator[Measured]:
        if self._held is not None:
            held = self._held
            self._held = None
            adjacent = block.first_pulse == held.first_pulse + 1
            yield from self._measure(held, block.flux[0] if adjacent else _NO_ROW)
        yield from self._measure(block, None)

    def _measure(self, block: Block, after: Float32s | None) -> Iterator[Measured]:
        """`after` is the next row: empty if it is missing, and None if it has yet to come."""
        assert self._lock is not None
        before = self._before if block.first_pulse == self._next_pulse else _NO_ROW
        rows = block.flux
        table = blank_table(block)
        done = 0
        windows = np.empty((len(rows), 0), np.float32)
        while done < len(rows):
            if windows.shape[1] != len(self._lock.profile):  # In a gate, each search may change it.
                windows = np.empty((len(rows), len(self._lock.profile)), np.float32)
            work = self._lock.work
            first = done
            done = self._scan(before, rows, after, first, table, windows, work)
            if done == first:
                self._held = part_of(block, done, None)
                return
            if self._lock.lost_percent:
                table["lost_percent"][first:done] = self._lock.lost_percent
            self._polarimeter.measure(table[first:done], windows[first:done], self._lock.filters)
            self._before = rows[done - 1]
            self._next_pulse = block.first_pulse + done
            state = work.state[0]
            injection = None
            if wants_injection(state, table[done - 1]):
                state["due"]["probe_pulse"] = self._next_pulse + self._self_test_s // block.period_s
                last = part_of(block, done - 1, done)
                injection = self._inject(last, table[done - 1], windows[done - 1])
            if state["due"]["kept"] == len(work.kept_rows):
                self._search_again(self._lock)
            if has_profile(self._lock.work.state[0]["due"]):
                self._check_shape(self._lock)
            yield Measured(table[first:done], windows[first:done], injection)

    def _scan(
        self,
        before: Float32s,
        rows: Float32s,
        after: Float32s | None,
        first: int,
        table: Table,
        windows: Float32s,
        work: Workspace,
    ) -> int:
        assert self._lock is not None
        more = after is None
        filters = self._lock.filters
        limits = self._limits
        after = _NO_ROW if after is None else after
        return scan(before, rows, after, first, more, filters, limits, work, table, windows)

    def _search_again(self, lock: _Lock) -> None:
        state = lock.work.state
        rows = lock.work.kept_rows
        state["due"]["kept"] = 0
        anew = is_lost(state[0]["track"]) or state[0]["due"]["cramped"]
        detection = self._regained(rows) if anew else self._pulsar_elsewhere(lock)
        if detection is None:
            return
        if _is_better(detection.profile, lock):
            state["due"]["roughness"] = roughness(detection.profile)
        else:
            detection = detection._replace(
                profile=lock.profile, middle_bins=lock.filters.middle_bins
            )
        self._take_up(detection, rows, state, int(state["track"]["pulse"][0]))

    def _regained(self, rows: Float32s) -> Detection | None:
        """A steady thing that stood beside the pulse is not the pulse, now that it stands alone."""
        detection = self._find(rows)
        earlier = self._surroundings
        if detection and not detection.varies and earlier is not None:
            return None if was_among(detection, earlier) else detection
        return detection

    def _pulsar_elsewhere(self, lock: _Lock) -> Detection | None:
        """The pulsar, if what is followed is a steady artefact that was found in its absence."""
        state = lock.work.state[0]
        rows = lock.work.kept_rows
        bins = len(lock.profile)
        centre_bin = state["track"]["centre"]
        self._surroundings = surroundings(rows, centre_bin, bins)
        beta_bins = math.exp(state["usual"]["ln_beta"]) * lock.filters.cell_bins
        if not has_peak(self._surroundings, beta_bins) or varies(rows, centre_bin, beta_bins):
            return None
        detection = self._find(rows)
        # Its window is blank, so what is followed is not among its own surroundings.
        elsewhere = detection and detection.varies and was_among(detection, self._surroundings)
        return detection if elsewhere else None

    def _check_shape(self, lock: _Lock) -> None:
        state = lock.work.state
        profile = lock.work.profile_sum.astype(np.float64) / state["due"]["summed"]
        lock.work.profile_sum[:] = state["due"]["summed"] = state["due"]["roughness"] = 0
        if self._template is None and stands_up(profile):
            cell_bins = lock.filters.cell_bins
            if likeness(profile, lock.profile, cell_bins) < _SAME_SHAPE:
                new = self._lock_on(profile, state)
                state["track"]["lock"] += 1
                state["track"]["timing_lock"] = state["track"]["lock"]
                state["usual"]["ln_beta"] += math.log(cell_bins / new.filters.cell_bins)
                state["usual"]["seen"] = 16  # What is usual is soon learned again.

    def _inject(self, block: Block, real: np.void, window: Float32s) -> Injection | None:
        """Measure a dimmed copy of this rotation, with a copy of the state."""
        assert self._lock is not None
        state = self._lock.work.state.copy()
        bins = len(window)
        snr = self._self_test_ratio * state[0]["usual"]["snr"]
        if self._row_format.tsamp_s:
            start = real["window_start"]
            row = dimmed_gate(block.flux[0], real, bins, state[0]["flanks"], snr)
        else:
            start = (self._row_format.nbin - bins) // 2
            row = dimmed_row(block.flux[0], real, window, snr)
        if row is None:
            return None
        state["track"]["centre"] = start + bins // 2
        state["track"]["seen_share"] = 1
        state["due"]["kept"] = 0
        work = self._lock.work._replace(state=state, profile_sum=np.zeros(bins, np.float32))
        table = blank_table(block)
        windows = np.empty((1, bins), np.float32)
        self._scan(_NO_ROW, row[None], _NO_ROW, 0, table, windows, work)
        return Injection(table, windows[0])

    def snapshot(self) -> dict[str, Any]:
        """What a restart needs to go on at once, in two parts: the second seldom changes."""
        if self._lock is None:
            return {"tracking": {"lock": self._earlier_locks}, "template": None}
        form = asdict(self._row_format) | {"given": self._template_crc}
        return {
            "tracking": to_plain(self._lock.work.state),
            "template": form | {"profile": self._lock.profile.tolist()},
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._earlier_locks = snapshot["tracking"]["lock"] if snapshot["tracking"] else 0
        if snapshot["template"] is None:
            return
        saved = snapshot["template"]
        state = np.zeros(1, STATE)
        form = RowFormat(saved["nbin"], saved["period_s"], saved.get("tsamp_s"))
        spare_bins = window_bins(form.turn_bins, self._model) - len(saved["profile"])
        if saved["given"] != self._template_crc or (spare_bins < 0 if form.tsamp_s else spare_bins):
            return  # The settings have changed the template or the window.
        from_plain(snapshot["tracking"], state)
        state["due"]["kept"] = state["due"]["summed"] = 0
        state["due"]["probe_pulse"] = 0 if self._self_test_s else _NEVER
        self._row_format = form
        self._lock_on(np.array(saved["profile"]), state)


def _is_better(profile: Floats, lock: _Lock) -> bool:
    """Return whether the profile that a search found should replace the template.

    That of a faint pulse is unlike the template by its noise alone, which shows no change of shape.
    """
    if len(profile) != len(lock.profile):
        return True
    new, old = roughness(profile), lock.work.state[0]["due"]["roughness"]
    if new or old:
        return bool(new < old)
    return likeness(profile, lock.profile, lock.filters.cell_bins) <= _SAME_PULSE
