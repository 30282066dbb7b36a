"""Fit one event for the daemon's follow-up, as a child process.

Run this module with `python -m` in a folder that holds `case.json`. It writes `answer.json` there.
"""

import json
from pathlib import Path

from monitor.errors import InputError
from monitor.fitting.child import become_child

if __name__ == "__main__":
    become_child()  # The imports below take seconds, so they run at the child's low priority.
    import numpy as np

    from monitor.fitting.samplers.evidence import sample_window
    from monitor.fitting.samplers.run import require_sampler
    from monitor.records.shapelet import Prior

    case = json.loads(Path("case.json").read_text())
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
        keys = "ln_bf", "ln_bf_error", "beta_s", "beta_error_s"
        answer = {key: getattr(sampled, key) for key in keys}
    except InputError as error:
        answer = {"note": str(error)}
    Path("answer.json").write_text(json.dumps(answer))
