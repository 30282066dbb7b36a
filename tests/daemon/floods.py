"""Simulated streams of the largest legal messages, in every shape that costs memory."""

import json
import re
from pathlib import Path

import numpy as np

from monitor.settings.schema import VELA_PERIOD_S

MIB = 1 << 20
VALUES = 16 * MIB


def peak_mib(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def flux(turn_samples, height=0.0, nchan=1):
    """64 MiB of noise, with a pulse of this height in sigma."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((VALUES // nchan, nchan), np.float32)
    if height:
        turn, phase = np.divmod(np.arange(len(values)) / turn_samples, 1)
        energy = rng.lognormal(0, 0.2, int(turn[-1]) + 1)[turn.astype(int)]
        values += (height * energy * np.exp(-(((phase - 0.5) / 0.015) ** 2)))[:, None]
    return values


def _messages(header, values, step_s, offsets):
    for offset in offsets:
        place = {"version": 1, "mjd": 57000, "seconds": offset * step_s, "offset": offset}
        yield [b"vela", json.dumps(place | header).encode(), values]


def _band(nchan, low_mhz):
    """A band that is not yet dedispersed, unless it has no lower edge."""
    band = {"nchan": nchan, "fch1": 1400, "foff": ((low_mhz or 1300) - 1400) / max(nchan - 1, 1)}
    return band | {"dedispersed": low_mhz is None} if nchan > 1 else {}


def pulses(count, nbin, height=0.0, *, kept=slice(None), stride=None, first=0, **keys):
    """Only the `kept` rotations of each are not NaN, and each starts `stride` after the last."""
    nchan, period_s = keys.get("nchan", 1), keys.get("period_s", VELA_PERIOD_S)
    rows = flux(nbin, height, nchan).reshape(-1, nbin * nchan)
    lost = np.ones(len(rows), bool)
    lost[kept] = False
    rows[lost] = np.nan
    header = {"kind": "pulses", "period": period_s, "nbin": nbin}
    header |= _band(nchan, keys.get("low_mhz"))
    offsets = [first + i * (len(rows) if stride is None else stride) for i in range(count)]
    return _messages(header, rows, period_s, offsets)


def samples(count, turn_samples, height=0.0, nchan=1, low_mhz=None):
    tsamp_s, values = VELA_PERIOD_S / turn_samples, flux(turn_samples, height, nchan)
    header = {"kind": "samples", "tsamp": tsamp_s} | _band(nchan, low_mhz)
    offsets = range(0, count * len(values), len(values))
    return _messages(header, values, tsamp_s, offsets)


def jump(count):
    """One message, and then a run that is years later."""
    yield from pulses(1, 8192, 1)
    yield from pulses(count - 1, 8192, 1, first=10**9)


def changing(count):
    """A pulse that is learned afresh for each message, behind jumps that are then outvoted."""
    for i in range(count // 4):
        yield from pulses(2, 131072 >> i % 2, 1, first=1000 * i)
        yield from pulses(2, 131072, 1, first=10**9 * (i + 1))


def polarised(messages):
    """The same values, with the channels shared out among four Stokes parameters."""
    for topic, header, values in messages:
        keys = json.loads(header)
        keys |= {"nchan": keys["nchan"] // 4, "npol": 4, "pol_type": "IQUV"}
        yield [topic, json.dumps(keys).encode(), values]


def uneven(count):
    """Under 32 MiB, glibc takes a message from its arenas, which need not shrink again."""
    rows, offset = flux(8192, 1).reshape(-1, 8192), 0
    header = {"kind": "pulses", "period": VELA_PERIOD_S, "nbin": 8192}
    for length in np.random.default_rng(0).integers(1, 1024, count).tolist():
        yield from _messages(header, rows[:length], VELA_PERIOD_S, [offset])
        offset += length


SHAPES = {
    "8192 bins, pulse": lambda: pulses(42, 8192, 1),
    "8192 bins, noise": lambda: pulses(12, 8192),
    "64 bins, pulse": lambda: pulses(7, 64, 20),
    "64 bins, noise": lambda: pulses(7, 64),
    "64 bins of 1 ms": lambda: pulses(6, 64, 20, period_s=1e-3),
    "64 bins, every other lost": lambda: pulses(3, 64, 20, kept=slice(None, None, 2)),
    "131072 bins, pulse": lambda: pulses(16, 131072, 0.3),
    "131072 bins, noise": lambda: pulses(12, 131072),
    "all NaN": lambda: pulses(12, 64, kept=slice(0)),
    "all NaN but one": lambda: pulses(60, 131072, kept=slice(1)),
    "repeats": lambda: pulses(24, 8192, 1, stride=0),
    "repeats but for one": lambda: pulses(60, 8192, stride=1),
    "time jump": lambda: jump(16),
    "uneven": lambda: uneven(100),
    "changing": lambda: changing(16),
    "64 samples a turn": lambda: samples(6, 64, 20),
    "2^24 samples a turn": lambda: samples(60, 2**24 - 0.5, 0.1),
    "2 channels": lambda: samples(12, 8192, 1, nchan=2, low_mhz=1300),
    "2 channels, folded": lambda: pulses(4, 64, 20, nchan=2, low_mhz=1300),
    "2 channels, long sweep": lambda: pulses(12, 131072, nchan=2, low_mhz=160),
    "32768 channels": lambda: samples(12, 128, 0.2, nchan=32768, low_mhz=1300),
    "32768 channels, folded": lambda: pulses(12, 128, 0.2, nchan=32768),
    "8192 bins, polarised": lambda: polarised(pulses(16, 8192, 1, nchan=4, stride=512)),
    "polarised channels": lambda: polarised(samples(12, 8192, 0.2, nchan=1024, low_mhz=1300)),
    "block of 2^26, wide": lambda: samples(16, 512, 0.1, nchan=32768, low_mhz=1300),
    "block of 2^25, long": lambda: samples(16, 2**22, 0.1, nchan=2, low_mhz=1300),
    "block of 2^25, fast": lambda: pulses(12, 64, 0.2, nchan=1024, period_s=1e-3),
}
