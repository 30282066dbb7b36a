"""The prefilter takes in blocks of rotations, and gives out a measurement of each rotation."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.prefilter.gated_search import fills_rows
from monitor.prefilter.linear_fraction import Polarimeter
from monitor.prefilter.lock import NO_ROW, Lock, Setup, blank_memory, blank_table
from monitor.prefilter.search import Detection
from monitor.prefilter.self_test import SelfTester
from monitor.records.arrays import Float32s, Floats, from_plain, to_plain
from monitor.records.rotations import Block, Measured
from monitor.settings.schema import ModelSettings, PrefilterSettings
from monitor.vetoes.rules import Veto


class Prefilter:
    """A prefilter holds rotations back until it has found the pulse in them.

    From then on it holds back at most one, whose window runs on into the next row.
    """

    def __init__(
        self,
        settings: PrefilterSettings,
        model: ModelSettings,
        self_test_s: float = 0.0,
        template: Floats | None = None,
        self_test_ratio: float = 0.0,
    ) -> None:
        self._setup = Setup(settings, model, template)
        self._template_crc = None if template is None else zlib.crc32(template.tobytes())
        self._self_tester = SelfTester(self_test_s, self_test_ratio)
        self._polarimeter = Polarimeter()
        self._lock: Lock | None = None
        self._earlier_locks = 0
        self._unsearched: list[Block] = []
        self._why_not_found = Veto.SIGNAL_LOST
        self._held: Block | None = None
        self._last_row = NO_ROW
        self._next_pulse = -1
        self.pulse_fills_rows = False
        """The pulse is so wide that the rows may be gated, though nothing says that they are."""

    @property
    def profile(self) -> Floats | None:
        """The profile is the mean pulse across the window, or None until that has been found."""
        return self._lock.profile if self._lock else None

    def feed(self, block: Block) -> Iterator[Measured]:
        """Take in the next block, and yield the measurements that can now be made."""
        oldest = self._unsearched[0] if self._unsearched else self._held or block
        self._polarimeter.hold(block, oldest.first_pulse - 1)
        if not self._setup.suits(block):
            yield from self.flush()
            self._start_again(block)
        while self._lock is None and len(block.flux):
            waiting = sum(len(each.flux) for each in self._unsearched)
            wanted = self._setup.settings.learn_rotations - waiting
            self._unsearched.append(block.part(0, wanted))
            if len(block.flux) >= wanted:
                yield from self._search()
            block = block.part(wanted, None)
        if len(block.flux):
            yield from self._follow(block)

    def flush(self) -> Iterator[Measured]:
        """Measure all the rotations that are held back, because no more will follow them."""
        if self._unsearched:
            yield from self._search()
        yield from self._release(NO_ROW)

    def _start_again(self, block: Block) -> None:
        """Forget the pulse, because the number of bins, the period or the gate has changed."""
        if self._lock:
            self._earlier_locks = self._lock.number
        self._setup = replace(
            self._setup, nbin=block.flux.shape[1], period_s=block.period_s, tsamp_s=block.tsamp_s
        )
        self._lock = None
        self._last_row = NO_ROW
        self._why_not_found = Veto.SIGNAL_LOST
        self.pulse_fills_rows = False

    def _search(self) -> Iterator[Measured]:
        """Look for the pulse in the rotations that wait. Measure them, or else veto them all."""
        blocks = self._unsearched
        self._unsearched = []
        rows = np.concatenate([block.flux for block in blocks])
        found = self._setup.find(rows)
        if blocks[0].may_be_gated and not self.pulse_fills_rows:
            self.pulse_fills_rows = fills_rows(rows)
        if isinstance(found, Detection):
            self._lock = Lock(self._setup, found.profile, blank_memory())
            self._lock.acquire(found, rows, blocks[0], self._earlier_locks)
            self._self_tester.schedule(self._lock, blocks[-1].stop_pulse)
            for block in blocks:
                yield from self._follow(block)
            return
        # A cause that has shown once stands, though later rows be too faint or too few to show it.
        cause = Veto.FILLS_ROW if self.pulse_fills_rows else found
        self._why_not_found = cause or self._why_not_found
        for block in blocks:
            table = blank_table(block)
            mostly_finite = np.isfinite(block.flux).mean(axis=1) > 0.9
            table["veto"] = np.where(mostly_finite, self._why_not_found, Veto.NOT_A_NUMBER)
            yield Measured(table, block.flux[:, : self._setup.uncut_bins])

    def _follow(self, block: Block) -> Iterator[Measured]:
        """Measure any rotation that was held back for this block, and then the block."""
        if self._held:
            adjacent = block.first_pulse == self._held.stop_pulse
            yield from self._release(block.flux[0] if adjacent else NO_ROW)
        yield from self._measure(block, None)

    def _release(self, next_row: Float32s) -> Iterator[Measured]:
        held = self._held
        self._held = None
        if held:
            yield from self._measure(held, next_row)

    def _measure(self, block: Block, next_row: Float32s | None) -> Iterator[Measured]:
        """Run the kernel over a block, and do the rare work whenever it stops for that.

        `next_row` follows the block. It is empty if it is missing, and None if it has yet to come.
        """
        lock = self._lock
        assert lock is not None
        while True:
            last_row = self._last_row if block.first_pulse == self._next_pulse else NO_ROW
            table, windows = lock.scan(block, last_row, next_row)
            count = len(table)
            if count == 0:
                self._held = block
                return
            self._last_row = block.flux[count - 1]
            self._next_pulse = block.first_pulse + count
            self._polarimeter.measure(table, windows, lock.filters)
            injection = self._self_tester.inject(lock, block, table, windows)
            lock.review(block)
            yield Measured(table, windows, injection)
            if count == len(block.flux):
                return
            block = block.part(count, None)

    def snapshot(self) -> dict[str, Any]:
        """Return what a restart needs to go on at once. The part `template` seldom changes."""
        if self._lock is None:
            return {"tracking": {"lock": self._earlier_locks}, "template": None}
        template = {
            "nbin": self._setup.nbin,
            "period_s": self._setup.period_s,
            "tsamp_s": self._setup.tsamp_s,
            "given": self._template_crc,
            "profile": self._lock.profile.tolist(),
        }
        return {"tracking": to_plain(self._lock.memory), "template": template}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Follow the saved pulse, unless the settings have changed its template or its window."""
        self._earlier_locks = snapshot["tracking"]["lock"] if snapshot["tracking"] else 0
        saved = snapshot["template"]
        if saved is None or saved["given"] != self._template_crc:
            return
        setup = replace(
            self._setup,
            nbin=saved["nbin"],
            period_s=saved["period_s"],
            tsamp_s=saved.get("tsamp_s"),
        )
        spare_bins = setup.uncut_bins - len(saved["profile"])
        if spare_bins == 0 or (setup.gated and spare_bins > 0):
            self._setup = setup
            memory = blank_memory()
            from_plain(snapshot["tracking"], memory)
            self._lock = Lock(setup, np.array(saved["profile"]), memory)
            self._self_tester.schedule(self._lock, 0)
