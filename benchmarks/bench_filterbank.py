"""From a simulated filterbank file to verdicts: 256 channels of 8 bits at 64 microseconds."""

import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import best_seconds, show, use_one_core
from monitor.formats import ReadOptions, open_recording
from monitor.pipeline import Pipeline
from monitor.settings.schema import Settings

TSAMP_S, SAMPLES_PER_TURN, DM = 64e-6, 1396.7, 67.97
PERIOD_S = SAMPLES_PER_TURN * TSAMP_S
MHZ = 1576 - 1.5625 * np.arange(256)
# A whole number of samples, so that it can be repeated. Each time it has one null.
TURNS, NULL = 200, 120
PIECE_S = TURNS * PERIOD_S

# A process's peak memory is inherited through a fork, so a small one must start the command.
_PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss, usage.ru_utime + usage.ru_stime)"""


def simulate() -> bytes:
    rng = np.random.default_rng(0)
    spectra = np.empty((round(TURNS * SAMPLES_PER_TURN), len(MHZ)), np.uint8)
    amplitude = 0.45 * rng.lognormal(0, 0.15, TURNS) * (np.arange(TURNS) != NULL)
    for channel, delay_s in enumerate(4148.808 * DM * (MHZ**-2 - MHZ[0] ** -2)):
        turn, phase = np.divmod(np.arange(len(spectra)) / SAMPLES_PER_TURN - delay_s / PERIOD_S, 1)
        flux = amplitude[turn.astype(int)] * np.exp(-(((phase - 0.5) / 0.012) ** 2))
        flux += rng.standard_normal(len(flux)) + (channel == 77) * 5 * ((turn + phase) * 4.37 % 1)
        spectra[:, channel] = (100 + 12 * flux).clip(0, 255)
    return spectra.tobytes()


def write(path: Path, piece: bytes, repeats: int) -> Path:
    def word(text: str) -> bytes:
        return struct.pack("<i", len(text)) + text.encode()

    fields = {"nchans": 256, "nbits": 8, "fch1": MHZ[0], "foff": MHZ[1] - MHZ[0]}
    fields |= {"tsamp": TSAMP_S, "tstart": 57734.5, "period": PERIOD_S}
    with path.open("wb") as file:
        file.write(word("HEADER_START"))
        for key, value in fields.items():
            file.write(word(key) + struct.pack("<i" if isinstance(value, int) else "<d", value))
        file.write(word("HEADER_END"))
        file.writelines([piece] * repeats)
    return path


def events_in(path: Path) -> list[int]:
    pipeline = Pipeline(Settings(pulsar={"period": PERIOD_S}))
    chunks = open_recording(path, ReadOptions(PERIOD_S)).chunks()
    events = [event for chunk in chunks for event in pipeline.feed(chunk).events]
    return [event.pulse for event in (*events, *pipeline.flush().events) if event.counts]


def replay(path: Path) -> list[float]:
    """The real command's peak memory, and its CPU seconds with start-up."""
    command = [sys.executable, "-m", "monitor", "replay", path, "--out", path.with_suffix("")]
    done = subprocess.run([sys.executable, "-c", _PEAK, *command], check=True, capture_output=True)
    return [float(word) for word in done.stdout.split()]


def main() -> bool:
    use_one_core()
    piece = simulate()
    with tempfile.TemporaryDirectory() as folder:
        short, long = (write(Path(folder, f"{n}.fil"), piece, n) for n in (2, 20))
        assert events_in(long) == [NULL + TURNS * n for n in range(20)]
        speed = 20 * PIECE_S / best_seconds([lambda: events_in(long)], rounds=2)[0]
        (short_peak, _), (long_peak, long_s) = replay(short), replay(long)
    met = [
        show("file to verdict", speed, "x real time", at_least=100),
        show(
            f"`replay` of {20 * PIECE_S:.0f} s, with start-up", 20 * PIECE_S / long_s, "x real time"
        ),
        show("peak memory, with ten times the data", long_peak / short_peak, "x", at_most=1.05),
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
