"""What a real command costs."""

import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

# The peak is read from within: that of getrusage would include the benchmark's own at the fork.
_MEASURED = """
import json, re, sys, time
from monitor.commands import main
try:
    sys.exit(main(sys.argv[1:]))
finally:
    peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(json.dumps([time.process_time(), int(peak_kb) / 1000]))
"""


class Cost(NamedTuple):
    cpu_s: float
    elapsed_s: float
    peak_mb: float


def cost_of(*words: object, env: dict[str, str] | None = None) -> Cost:
    began_s = time.monotonic()
    command = [sys.executable, "-c", _MEASURED, *map(str, words)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env)
    cpu_s, peak_mb = json.loads(done.stdout.splitlines()[-1])
    return Cost(cpu_s, time.monotonic() - began_s, peak_mb)


def cpu_seconds_of(*command: object) -> float:
    """Of another program."""
    before = os.times()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])
