"""The daemon's follow-up child: `python -m` this module in a folder that holds `case.json`.

It writes `answer.json` there. It ends when its standard input closes, so it outlives no daemon.
"""

import json
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any


def _answer(case: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from monitor.errors import InputError
    from monitor.fitting.samplers.evidence import sample_window
    from monitor.fitting.samplers.run import require_sampler
    from monitor.records.shapelet import Prior

    try:
        require_sampler(case["sampler"])
        sampled = sample_window(
            np.array(case["flux"]),
            case["bin_s"],
            Prior(**case["prior"]),
            case["sampler"],
            Path("s"),  # MultiNest cuts a path at 100 characters.
            case["excess_variance"],
            **case["sampler_kwargs"],
        )
    except InputError as error:
        return {"note": str(error)}
    return {
        key: getattr(sampled, key) for key in ("ln_bf", "ln_bf_error", "beta_s", "beta_error_s")
    }


def _end_with_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    os.nice(19)
    with suppress(OSError):  # When memory runs out, this is to be killed, and not the daemon.
        Path("/proc/self/oom_score_adj").write_text("1000")
    threading.Thread(target=_end_with_parent, daemon=True).start()
    answer = _answer(json.loads(Path("case.json").read_text()))
    Path("answer.json").write_text(json.dumps(answer))
