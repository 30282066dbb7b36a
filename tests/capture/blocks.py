"""Blocks of known rotations, and a capture that is fed with them in the test's own thread."""

import numpy as np
from astropy.io import fits

from monitor.capture.buffer import Buffer
from monitor.capture.room import Room
from monitor.capture.rows import Setup
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.rotations import Block
from monitor.records.stokes import npol_of
from monitor.records.timing import Frame
from monitor.settings.load import load
from monitor.settings.schema import Settings

MJD = 57734.99
"""Midnight comes 864 s later."""
PULSE = np.float32([10, 6, -4, 2])
"""Its I, Q, U and V."""


def block_at(start_s, rows, npol=1, nbin=256, period_s=1.0, **fields):
    planes = np.random.default_rng(rows).normal(0, 0.01, (npol, rows, nbin)).astype(np.float32)
    planes[..., nbin // 2 : nbin // 2 + 8] += PULSE[:npol, None, None]
    mjd = MJD + (start_s + period_s * np.arange(rows)) / DAY_S
    stokes = planes[1:] if npol > 1 else None
    return Block(0, mjd, period_s, planes[0], **{"segment": 0, "stokes": stokes} | fields)


def alert_at(name, raised_s, trigger_s=None, state="open", gap_start_s=None):
    """A glitch if its name begins so, and otherwise a warning or a watch."""
    mjd = MJD + raised_s / DAY_S
    trigger_mjd = mjd if trigger_s is None else MJD + trigger_s / DAY_S
    gap_mjd = gap_start_s and MJD + gap_start_s / DAY_S
    level = Level[name.partition("-")[0].upper()]
    spin_up = SpinUp(trigger_mjd, 1, 1e-6, 1e-8, 9, gap_mjd) if level == Level.GLITCH else None
    return Alert(name, 1, level, "initial", state, mjd, trigger_mjd, 1e-9, "", spin_up=spin_up)


def starts_s(paths):
    """When each rotation of some files starts, as astropy reads it, in order."""
    found = []
    for path in paths:
        with fits.open(path) as hdus:
            head, rows = hdus[0].header, hdus["SUBINT"].data
            start_s = (head["STT_IMJD"] - MJD) * DAY_S + head["STT_SMJD"] + head["STT_OFFS"]
            found += list(start_s + rows["OFFS_SUB"] - rows["TSUBINT"] / 2)
    return np.sort(found)


class Rig:
    """A results folder with five minutes kept on each side of an alert."""

    def __init__(self, folder, *overrides, beside=None):
        usual = "capture.before_s=300", "capture.after_s=300", "capture.min_free_gb=0"
        settings = load(Settings, None, [*usual, *overrides])
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.room = beside.room if beside else Room(settings.capture, ())
        self.buffer = Buffer(folder, settings, is_drill=bool(beside))
        self.room.buffers += (self.buffer,)
        self.catalogue = self.buffer.catalogue

    def add(self, block, frame=None):
        self.catalogue.follow_time(block.mjd[0], block.mjd[-1])
        shape = npol_of(block.stokes), block.flux.shape[1], block.tsamp_s
        setup = Setup("Vela", frame or Frame(), True, *shape, block.segment, self.catalogue.era)
        self.buffer.write(setup, [block], self.room.reserve)
        self.buffer.sort()

    def feed(self, start_s, stop_s, **fields):
        self.add(block_at(start_s, stop_s - start_s, **fields))

    def hear(self, *words, **keys):
        self.catalogue.add_alert(alert_at(*words, **keys))
        self.buffer.sort()

    def captured(self, name="*"):
        return sorted(self.folder.glob(f"captures/{name}/*.ar"))

    def seconds(self, name="*"):
        return np.rint(starts_s(self.captured(name))).astype(int).tolist()

    def size_bytes(self):
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())
