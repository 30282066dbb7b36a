"""Simulated dishes that see the same pulses, their stores, and the network of those."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.coordinates import EarthLocation
from scipy.interpolate import CubicSpline

from monitor.pipeline import Pipeline
from monitor.records.chunks import Band, Pulses
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.simulator.jitter import jitter
from monitor.store.reader import open_results
from monitor.store.writer import Run, open_store
from tests.processes import in_process
from tests.streams import simulate
from tests.timing.nights import DAY_S, F0_HZ, F1_HZ_S, MJD, PERIOD_S, to_barycentre_s

PLACES = {
    "hobart": EarthLocation.from_geocentric(-3950077.96, 2522377.31, -4311667.52, unit="m"),
    "iar1": EarthLocation.from_geocentric(2765357.08, -4449628.98, -3625726.47, unit="m"),
}


def store(folder, chunks, *overrides):
    """Write the results of one dish, as `replay` would."""
    settings = load(Settings, None, overrides)
    pipeline = Pipeline(settings)
    with open_store(folder, Run("replay", folder.name, settings, simulated=True)) as results:
        results.add(merge([*map(pipeline.feed, chunks), pipeline.flush()]))
        results.commit()
    return folder


def dishes(folder, *own_keys, nulls=(), settings=(), **keys):
    """The stores `a`, `b` and so on, each of a scenario with some keys of its own."""
    return [
        store(folder / name, simulate(nulls, **keys | {"dish": dish} | own), *settings)
        for dish, (name, own) in enumerate(zip("abcdefgh", own_keys, strict=False))
    ]


def network(members, *overrides, name="network"):
    """Run the command, and give its folder and what it printed."""
    out = members[0].parent / name
    words = [word for each in overrides for word in ("--set", each)]
    status, said, warned = in_process("network", *members, "--out", out, *words)
    assert status == 0, warned
    return out, said


def rows(folder, query):
    with open_results(folder) as results:
        return list(results.rows(query))


def events(folder):
    """The rotations of the nulls and quasi-nulls that stand."""
    with open_results(folder) as results:
        return results.events()["pulse"].tolist()


def live(folder):
    with open_results(folder) as results:
        return {p for batch in results.pulses() for p in batch["pulse"][batch["live"]].tolist()}


def alerts(folder, kind=""):
    with open_results(folder) as results:
        return [alert for alert in results.alerts() if alert.id.startswith(kind)]


def dropouts(first, every, turns=1):
    """A fault by which the pulse is gone, and nothing else changes."""
    times = {"start_s": first, "every_s": every, "duration_s": turns}
    return {"kind": "off_source"} | {key: value * VELA_PERIOD_S for key, value in times.items()}


@dataclass
class Sky:
    """Vela's pulses by their number, for any site. The Earth's motion is astropy's.

    Times are in seconds after MJD, and the glitch's is at the barycentre.
    """

    seed: int = 0
    glitch_s: float = np.inf
    size: float = 1.4e-6
    null_every: int = 0
    scatter: float = 0.25

    def turns(self, tdb_s):
        gained_s = self.size * np.maximum(tdb_s - self.glitch_s, 0)
        return F0_HZ * (tdb_s + gained_s) + F1_HZ_S * tdb_s**2 / 2

    def pulses(self, turns):
        """The energy of each, and how late it is in turns."""
        first, count = turns.min() // 4096, turns.max() // 4096 - turns.min() // 4096 + 1
        rngs = [np.random.default_rng([self.seed, first + i]) for i in range(count)]
        energy = np.concatenate([rng.lognormal(0, self.scatter, 4096) for rng in rngs])
        late = np.concatenate([jitter(4096, rng) * F0_HZ for rng in rngs])
        is_null = turns % self.null_every == 0 if self.null_every else False
        return energy[turns - 4096 * first] * ~np.asarray(is_null), late[turns - 4096 * first]


@dataclass
class Dish:
    site: str
    mhz: float = 1400.0
    nbin: int = 256
    snr: float = 25.0
    clock_s: float = 0.0
    """How far its clock is ahead."""
    step_at_s: float = np.inf
    step_s: float = -1e-4
    """By how much the clock then steps. Put back, it makes the pulses early, as a glitch does."""
    slow: float = 0.0
    """The part by which the clock then runs slow."""

    def visit(self, sky, start_s, length_s):
        rng = np.random.default_rng([sky.seed, int(start_s), self.nbin, *self.site.encode()])
        count = round(length_s / PERIOD_S)
        edges_s = start_s + PERIOD_S * np.arange(count + 1)
        nodes_s = np.linspace(start_s, start_s + length_s + 1, 4 + int(length_s / 1000))
        delays_s = CubicSpline(nodes_s, to_barycentre_s(nodes_s, PLACES[self.site]))(edges_s)
        fault_s = self.slow * (edges_s - self.step_at_s).clip(0)
        fault_s -= self.step_s * (edges_s > self.step_at_s)
        turns = sky.turns(edges_s + delays_s + fault_s - 67.97 / 2.41e-4 / self.mhz**2)
        width = 1e-3 * F0_HZ
        band = Band(1, self.mhz, 1.0, dedispersed=True)
        for first in range(0, count, 1024):
            edges = turns[first : first + 1025]
            bins = (np.arange(self.nbin) + 0.5) / self.nbin
            phase = edges[:-1, None] + np.diff(edges)[:, None] * bins
            turn = np.rint(phase).astype(int)
            energy, late = sky.pulses(turn)
            shape = np.exp(-np.minimum(((phase - turn - late) / width) ** 2, 30))
            flux = self.snr / (1.25 * width * self.nbin) ** 0.5 * energy * shape
            flux = (flux + rng.standard_normal(flux.shape)).astype("f4")[..., None]
            day, seconds = divmod(start_s + self.clock_s + first * PERIOD_S, DAY_S)
            yield Pulses(MJD + int(day), seconds, first, PERIOD_S, flux, band)

    def store(self, folder, sky, *visits, settings=()):
        """Each visit is a start and a length."""
        chunks = (chunk for visit in visits for chunk in self.visit(sky, *visit))
        return store(folder, chunks, f"pulsar.site={self.site}", *settings)

    def but(self, **changes):
        return replace(self, **changes)


HOBART = Dish("hobart", 1376.0, 512)
IAR = Dish("iar1", 700.0, 256, snr=13.0)
