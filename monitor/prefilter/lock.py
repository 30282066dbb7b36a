"""Do the rare work of following a pulse: lock on to it, find it again, and renew its template.

All of this is plain NumPy. The kernel in `scan` collects rows and a mean profile as it goes, and
stops when it has enough of either. `Lock.review` then decides what to do with them.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from monitor.prefilter import search
from monitor.prefilter.checks.joins import JOIN_OF_SETTING
from monitor.prefilter.gated_search import find_in_gate
from monitor.prefilter.scan import MEMORY, NEVER, has_profile, is_lost, label_rows, scan
from monitor.prefilter.search import Detection
from monitor.prefilter.template import (
    likeness,
    lost_percent,
    make_filters,
    roughness,
    stands_up,
    window_bins,
)
from monitor.records.arrays import Float32s, Floats, Table, detached
from monitor.records.chunks import bin_width_s, bins_per_turn
from monitor.records.rotations import MEASUREMENT, Block
from monitor.settings.schema import ModelSettings, PrefilterSettings
from monitor.vetoes.measurements import WINDOW
from monitor.vetoes.rules import Veto

NO_ROW = np.empty(0, np.float32)
"""An empty row stands for a rotation that is missing."""
# A period that differs by more is another source's, and not the same one's Doppler shift.
_SAME_PERIOD = 1e-3
# The template is replaced if it keeps less than this part of the S/N of the mean of later pulses.
# Otherwise it is left alone, since any change shifts the arrival times.
_SAME_SHAPE = 0.985
# A search sums far fewer pulses, so its profile must differ by more to replace the template.
_SAME_PULSE = 0.9


@dataclass(frozen=True)
class Setup:
    """A set-up holds the settings, and the form of the rows that are arriving."""

    settings: PrefilterSettings
    model: ModelSettings
    template: Floats | None
    """The user may give the pulse's shape. If not, it is learned."""
    nbin: int = 0
    period_s: float = math.inf
    tsamp_s: float | None = None
    """Only gated rows have a sampling time, as they span less than a rotation."""

    @property
    def gated(self) -> bool:
        return bool(self.tsamp_s)

    @property
    def turn_bins(self) -> float:
        return bins_per_turn(self.tsamp_s, self.nbin, self.period_s)

    @property
    def uncut_bins(self) -> int:
        """A window has this many bins, unless a gate cuts it short."""
        return window_bins(self.turn_bins, self.model)

    def suits(self, block: Block) -> bool:
        return (
            block.flux.shape[1] == self.nbin
            and abs(block.period_s / self.period_s - 1) <= _SAME_PERIOD
            and math.isclose(block.tsamp_s or 0, self.tsamp_s or 0, rel_tol=_SAME_PERIOD)
        )

    def find(self, rows: Float32s, kept_bins: int = 0) -> Detection | Veto | None:
        """Return the pulse in some rows, or a veto if there is one that cannot be measured."""
        if self.gated:
            found = find_in_gate(rows, self.uncut_bins, self.turn_bins, self.template, kept_bins)
        else:
            found = search.find_pulse(rows, self.uncut_bins, self.template)
        return None if isinstance(found, Detection) and not stands_up(found.profile) else found


class Lock:
    """A lock holds a pulse's template, and all that the kernel remembers of earlier rotations."""

    def __init__(self, setup: Setup, profile: Floats, memory: Table) -> None:
        self.setup = setup
        self._kept_rows = np.empty((setup.settings.learn_rotations, setup.nbin), np.float32)
        self._surroundings: Floats | None = None
        memory["due"]["kept"] = 0
        self._use(profile, memory)

    @property
    def number(self) -> int:
        """The number rises whenever the pulse is found anew or its template is replaced."""
        return int(self.memory["track"]["lock"][0])

    def _use(self, profile: Floats, memory: Table) -> None:
        """Make this profile the template, and begin a new mean profile."""
        setup = self.setup
        self.profile = profile
        self.memory = memory
        self.filters = make_filters(
            profile, setup.turn_bins, setup.model, setup.settings.broad_ratio
        )
        if setup.gated:
            middle_bins = memory["track"]["middle_bins"].item()
            self.filters = self.filters._replace(gated=True, middle_bins=middle_bins)
        self._lost_percent = lost_percent(self.filters, setup.uncut_bins)
        self._window = np.zeros(1, WINDOW)
        self._profile_sum = np.zeros(len(profile), np.float32)
        memory["due"]["summed"] = 0

    def scan(
        self, block: Block, last_row: Float32s, next_row: Float32s | None
    ) -> tuple[Table, Float32s]:
        """Return the measurements and the windows of a block, as far as the kernel gets."""
        table = blank_table(block)
        windows = np.empty((len(table), len(self.profile)), np.float32)
        count = scan(
            block.flux,
            last_row,
            NO_ROW if next_row is None else next_row,
            next_row is None,
            JOIN_OF_SETTING["continuous" if block.continuous else self.setup.settings.rows],
            self.filters,
            self.memory,
            self._window,
            self._kept_rows,
            self._profile_sum,
            table,
            windows,
        )
        if self._lost_percent:
            table["lost_percent"] = self._lost_percent
        return detached(table[:count]), detached(windows[:count])

    def trial(self, memory: Table) -> "Lock":
        """Return a lock with this template and another memory, so that this one is left alone."""
        other = copy.copy(self)
        other.memory = memory
        other._kept_rows = np.empty_like(self._kept_rows[:1])
        other._profile_sum = np.zeros_like(self._profile_sum)
        memory["due"]["kept"] = 0
        return other

    def acquire(self, found: Detection, rows: Float32s, first: Block, earlier_locks: int) -> None:
        """Lock on to a pulse that was found in `rows`, which begin with the block `first`."""
        track = self.memory[0]["track"]
        track["zero"] = found.centre_bin
        track["centre"] = found.centre_bin
        track["lock"] = earlier_locks
        track["pulse"] = first.first_pulse
        self.memory["due"]["roughness"] = roughness(found.profile)
        self._lock_on(found, rows, first, same_template=False)

    def review(self, block: Block) -> None:
        """Do whatever work the kernel has stopped for, in this block."""
        if self.memory[0]["due"]["kept"] == len(self._kept_rows):
            self._search_again(block)
        if has_profile(self.memory[0]["due"]):
            self._check_template()

    def _lock_on(self, found: Detection, rows: Float32s, like: Block, same_template: bool) -> None:
        """Replace the memory by one that is learned from the rows in which the pulse was found."""
        old = self.memory[0]
        trial = replace(like, first_pulse=0, mjd=np.zeros(len(rows)), flux=rows, stokes=None)
        # The first run shows where any other components lie. The second learns the noise apart
        # from those.
        self._rehearse(found, trial, blank_memory())
        self._rehearse(found, trial, self.memory)
        self._surroundings = search.surroundings(rows, found.centre_bin, len(found.profile))

        moved_bins = found.centre_bin - old["track"]["centre"]
        turns = 0 if self.setup.gated else round(moved_bins / self.setup.nbin)
        moved_bins -= turns * self.setup.nbin
        new = self.memory[0]
        track = new["track"]
        track["centre"] = found.centre_bin
        track["zero"] = old["track"]["zero"] + turns * self.setup.nbin
        track["drift"] = 0
        track["seen_share"] = 1
        track["pulse"] = old["track"]["pulse"]
        track["seen_pulse"] = old["track"]["pulse"]
        track["lock"] = old["track"]["lock"] + 1
        # A pulse that comes out of a fade where it went in is timed as before.
        unmoved = same_template and abs(moved_bins) < len(found.profile) / 4
        track["timing_lock"] = old["track"]["timing_lock"] if unmoved else track["lock"]
        new["due"]["probe_pulse"] = old["due"]["probe_pulse"]
        new["due"]["roughness"] = old["due"]["roughness"]
        new["crossing"] = old["crossing"]

    def _rehearse(self, found: Detection, block: Block, earlier: Table) -> None:
        """Run the kernel over a block with a fresh memory, only so that it learns what is usual."""
        memory = blank_memory()
        track = memory["track"]
        track["centre"] = found.centre_bin
        track["seen_share"] = 1
        track["middle_bins"] = found.middle_bins
        noise = memory["noise"]
        noise["gain"] = 1 / found.noise
        noise["spike_sigma"] = found.spike_sigma
        noise["flat_bins"] = found.flat_bins
        noise["pulse_first"], noise["pulse_stop"] = found.span
        noise["steady"] = earlier["noise"]["steady"]
        noise["steady_rows"] = earlier["noise"]["steady_rows"]
        self._use(found.profile, memory)
        last_row = NO_ROW
        while len(block.flux):
            count = len(self.scan(block, last_row, NO_ROW)[0])
            last_row = block.flux[count - 1]
            block = block.part(count, None)
            memory["due"]["kept"] = 0
            memory["due"]["summed"] = 0
        self._profile_sum[:] = 0

    def _search_again(self, like: Block) -> None:
        """Search the kept rows, and lock on to what they hold if that is the better choice."""
        due = self.memory[0]["due"]
        due["kept"] = 0
        if is_lost(self.memory[0]["track"]) or due["cramped"]:
            found = self._lost_pulse()
        else:
            found = self._pulsar_elsewhere()
        if found is None:
            return
        is_better = self._is_better(found.profile)
        if is_better:
            due["roughness"] = roughness(found.profile)
        else:
            found = found._replace(profile=self.profile, middle_bins=self.filters.middle_bins)
        self._lock_on(found, self._kept_rows.copy(), like, same_template=not is_better)

    def _find(self) -> Detection | None:
        found = self.setup.find(self._kept_rows, len(self.profile))
        self.memory["track"]["at_edge"] |= found is Veto.GATE_EDGE
        return found if isinstance(found, Detection) else None

    def _lost_pulse(self) -> Detection | None:
        """Return the pulse if it is back. A steady artefact that stood beside it does not count."""
        found = self._find()
        if found and not found.varies and self._surroundings is not None:
            return None if search.was_among(found, self._surroundings) else found
        return found

    def _pulsar_elsewhere(self) -> Detection | None:
        """Return the pulsar, if the lock is on a steady artefact that was found in its absence."""
        rows = self._kept_rows
        centre_bin = self.memory[0]["track"]["centre"]
        beta_bins = math.exp(self.memory[0]["usual"]["ln_beta"]) * self.filters.cell_bins
        self._surroundings = search.surroundings(rows, centre_bin, len(self.profile))
        if not search.has_peak(self._surroundings, beta_bins):
            return None
        if search.varies(rows, centre_bin, beta_bins):
            return None
        found = self._find()
        # The surroundings are blank in the window, so what is followed now is not among them.
        is_pulsar = found and found.varies and search.was_among(found, self._surroundings)
        return found if is_pulsar else None

    def _is_better(self, profile: Floats) -> bool:
        """Return whether the profile that a search found should replace the template.

        Noise alone makes a faint pulse's profile unlike the template, so then the smoother wins.
        """
        if len(profile) != len(self.profile):
            return True
        new, old = roughness(profile), self.memory[0]["due"]["roughness"]
        if new or old:
            return bool(new < old)
        return likeness(profile, self.profile, self.filters.cell_bins) <= _SAME_PULSE

    def _check_template(self) -> None:
        """Replace a learned template by the mean of the latest pulses, if their shape differs."""
        memory = self.memory[0]
        profile = self._profile_sum.astype(np.float64) / memory["due"]["summed"]
        self._profile_sum[:] = 0
        memory["due"]["summed"] = 0
        memory["due"]["roughness"] = 0
        if self.setup.template is not None or not stands_up(profile):
            return
        cell_bins = self.filters.cell_bins
        if likeness(profile, self.profile, cell_bins) < _SAME_SHAPE:
            self._use(profile, self.memory)
            memory["track"]["lock"] += 1
            memory["track"]["timing_lock"] = memory["track"]["lock"]
            memory["usual"]["ln_beta"] += math.log(cell_bins / self.filters.cell_bins)
            memory["usual"]["seen"] = 16  # With so short a history, the new shape is soon usual.


def blank_memory() -> Table:
    """Return the kernel's memory before any rotation, with no self-test due."""
    memory = np.zeros(1, MEMORY)
    memory["due"]["probe_pulse"] = NEVER
    return memory


def blank_table(block: Block) -> Table:
    """Return a table with a row for each rotation of a block, and nothing measured in it."""
    table = np.zeros(len(block.flux), MEASUREMENT)
    bin_s = bin_width_s(block.tsamp_s, block.flux.shape[1], block.period_s)
    label_rows(table, block.first_pulse, block.mjd, block.period_s, bin_s, block.segment)
    return table
