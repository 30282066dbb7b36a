"""Run each benchmark in a process of its own, and fail if one misses its target."""

import subprocess
import sys
from pathlib import Path

known = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark {', '.join(unknown)}; choose among {', '.join(known)}")
missed = []
for name in sys.argv[1:] or known:
    print(f"\n{name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}"]).returncode:
        missed.append(name)
sys.exit(f"\nmissed a target: {', '.join(missed)}" if missed else 0)
