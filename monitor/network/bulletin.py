"""Define what a network and a member say to each other, as docs/stream.md describes it.

The network sends a `Bookmark`, and the member answers with a `Bulletin` of all that it has stored
since. So a member keeps no account of its networks, and any that was away can catch up.
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Base64Bytes, BaseModel, ConfigDict, Field, ValidationError, model_validator

from monitor.errors import Rejected
from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Table
from monitor.records.epoch import LAST_MJD
from monitor.records.rotations import LINEAR_COLUMNS, Status
from monitor.records.shapelet import Fit
from monitor.records.timing import PhaseStep, Toa
from monitor.settings.schema import SAME_PERIOD
from monitor.vetoes.rules import Veto

VERSION = 1
MOST_ROWS = 4096
MOST_ITEMS = 500
"""A bulletin holds at most so many rows of each of the other tables."""
JUNK = ("frames", "header", "version", "pulsar", "drill", "verdict", "item")
"""A message, or a part of one, is dropped for one of these reasons."""

_MOST_FLUX_RATIO = 1e12
_FLOATS = ("period_s", "arrival_s", "residual_s", "snr", "width_s", "ln_bf", "flux_ratio", "rarity")
ROW = np.dtype(
    [("pulse", "<i8"), ("mjd", "<f8")]
    + [(name, "<f4") for name in (*_FLOATS, *LINEAR_COLUMNS)]
    + [(name, "u1") for name in ("status", "veto", "live", "setup")]
)
"""One verdict is sent in this form."""

Mjd = Annotated[float, Field(ge=0, lt=LAST_MJD)]
Number = Annotated[int, Field(ge=0, lt=2**62)]
Text = Annotated[str, Field(max_length=500)]


class _Strict(BaseModel):
    """Keys that this release does not know are passed over, so a later one may add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Bookmark(_Strict):
    """A bookmark says how far a member's store has been read."""

    version: int = VERSION
    store: Text = ""
    """The member has this name for its store. A bookmark of another store begins a day back."""
    pulse: Number = 0
    """This rotation is the first that has not been read."""
    alerts: Number = 0
    """This and the next two give the number of the last row that was read from each table."""
    toas: Number = 0
    phase_steps: Number = 0


class Heartbeat(_Strict):
    """A heartbeat says how a member stands, and what it is."""

    state: Literal["silent", "learning", "watching", "blind"] = "silent"
    reason: Text = ""
    level: Literal["none", "watch", "warning", "glitch"] = "none"
    pulsar: Text = ""
    simulated: bool = False
    clock: Text = ""
    site: Text = ""
    mhz: float | None = Field(None, ge=1)


class Claim(_Strict):
    """A claim is one record of a member's alert."""

    id: Text
    record_number: Number
    state: Literal["open", "ended", "retracted"]
    level: Literal["watch", "warning", "glitch"]
    mjd: Mjd
    trigger_mjd: Mjd
    far_hz: float = Field(gt=0)
    spin_up: SpinUp | None = None
    before: Toa | None = None
    """This is the member's last TOA before the glitch."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if spin_up := self.spin_up:
            gap = spin_up.gap_start_mjd, spin_up.gap_end_mjd
            times = spin_up.epoch_mjd, spin_up.epoch_error_s / DAY_S, *filter(None, gap)
            sizes = spin_up.delta_nu_over_nu, spin_up.delta_nu_over_nu_error, *spin_up.aliases
            _require(all(0 <= mjd < LAST_MJD for mjd in times) and gap.count(None) != 1)
            _require(all(0 < size < 1 for size in sizes))
        _require(not self.before or _is_sound(self.before))
        return self


class TimingItem(_Strict):
    """A timing item holds a TOA or a phase step."""

    mjd: Mjd
    toa: Toa | None = None
    step: PhaseStep | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _require(not self.toa or _is_sound(self.toa))
        _require(not self.step or self.step.mjd == self.mjd)
        return self


class Window(_Strict):
    """A window holds the flux about a rotation that a member has fitted."""

    pulse: Number
    fit: Fit | None
    bin_s: float = Field(gt=0, lt=100)
    window_start_s: float = Field(gt=-1e3, lt=1e3)
    excess_variance: float = Field(ge=0)
    window_bins: int = Field(ge=4)
    flux: Base64Bytes
    file: Annotated[str, Field(max_length=4096)] = ""
    file_pulse: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _require(len(self.flux) == 5 * 4 * self.window_bins)
        return self


class _Header(Heartbeat):
    next: Bookmark
    more: bool = False
    alerts: list[Any] = Field(default_factory=list, max_length=2 * MOST_ITEMS)
    timing: list[Any] = Field(default_factory=list, max_length=2 * MOST_ITEMS)
    windows: list[Any] = Field(default_factory=list, max_length=2 * MOST_ITEMS)


@dataclass(frozen=True)
class Bulletin:
    heartbeat: Heartbeat
    next: Bookmark
    more: bool
    """This is true if the member has stored more than the bulletin holds."""
    rows: Table
    """The verdicts have dtype ROW, and rise in both number and time."""
    claims: list[Claim] = field(default_factory=list)
    timing: list[TimingItem] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)
    junk: Counter[str] = field(default_factory=Counter)
    """The parts that were dropped are counted by their reason."""


def decode(frames: Sequence[bytes], period_s: float) -> Bulletin:
    """Return a member's answer, less any parts that make no sense, or raise Rejected."""
    if (
        len(frames) != 2
        or len(frames[1]) % ROW.itemsize
        or len(frames[1]) > MOST_ROWS * ROW.itemsize
    ):
        raise Rejected("frames", f"it is not a header and up to {MOST_ROWS} whole verdicts")
    header = _header_in(frames[0])
    junk: Counter[str] = Counter()
    return Bulletin(
        header,
        header.next,
        header.more,
        _sound_rows(np.frombuffer(frames[1], ROW), period_s, junk),
        _sound_items(Claim, header.alerts, junk),
        _sound_items(TimingItem, header.timing, junk),
        _sound_items(Window, header.windows, junk),
        +junk,
    )


def _header_in(frame: bytes) -> _Header:
    try:
        plain = json.loads(frame)
        if (version := plain["version"]) != VERSION:
            raise Rejected("version", f"its version is {str(version)[:20]}, and ours is {VERSION}")
        return _Header.model_validate(plain)
    except ValidationError as error:
        raise Rejected("header", f"its header has a bad {error.errors()[0]['loc'][0]}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise Rejected("header", "its header is not a JSON object with a version") from None


@np.errstate(invalid="ignore")
def _sound_rows(rows: Table, period_s: float, junk: Counter[str]) -> Table:
    is_sound = (rows["mjd"] >= 0) & (rows["mjd"] < LAST_MJD) & (rows["pulse"] >= 0)
    is_sound &= (rows["status"] < len(Status)) & (rows["veto"] < len(Veto))
    is_sound &= rows["veto"] != Veto.CONTRADICTED  # Only a network gives this veto.
    is_sound &= ~((rows["rarity"] < 0) | (np.abs(rows["flux_ratio"]) > _MOST_FLUX_RATIO))
    is_ours = np.abs(rows["period_s"] - period_s) < SAME_PERIOD * period_s
    kept = rows[is_sound & is_ours]
    for name in ("pulse", "mjd"):
        kept = kept[np.diff(np.maximum.accumulate(kept[name]), prepend=-1) > 0]
    junk["pulsar"] = int(np.count_nonzero(is_sound & ~is_ours))
    junk["verdict"] = len(rows) - len(kept) - junk["pulsar"]
    return np.asarray(kept[kept["status"] != Status.MISSING])


Item = TypeVar("Item", bound=_Strict)


def _sound_items(kind: type[Item], plains: list[Any], junk: Counter[str]) -> list[Item]:
    items = []
    for plain in plains:
        try:
            items.append(kind.model_validate(plain))
        except ValidationError:
            junk["item"] += 1
    return items


def _is_sound(toa: Toa) -> bool:
    is_dated = 0 <= toa.mjd_day < LAST_MJD and abs(toa.seconds) < 2 * DAY_S
    is_measured = min(toa.error_s, toa.frequency_hz, toa.glitch_limit or math.inf) > 0
    return is_dated and is_measured and 0 <= toa.arrivals < 2**31 and len(toa.site) < 20


def _require(is_true: bool) -> None:
    if not is_true:
        raise ValueError("it is out of range")
