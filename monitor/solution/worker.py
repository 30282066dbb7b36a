"""Solve a glitch for the daemon, as a child process.

Run this module with `python -m`, a results folder and an alert's id. If the glitch cannot be
solved, it writes why in `refusal.txt`.
"""

import sys
from pathlib import Path

from monitor.errors import InputError
from monitor.fitting.child import become_child

if __name__ == "__main__":
    become_child()
    from monitor.solution.solve import solve
    from monitor.store.solutions import solution_folder

    folder = Path(sys.argv[1])
    alert_id = sys.argv[2]
    try:
        solve(folder, solution_folder(folder, alert_id), alert_id, lambda share, step: None)
    except InputError as error:
        Path("refusal.txt").write_text(str(error))
