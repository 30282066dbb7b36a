"""The sender that docs/attaching.md shows."""

import re
import subprocess
import sys
from pathlib import Path

from tests.processes import wait_for

PAGE = Path(__file__).parents[2] / "docs/attaching.md"


def test_the_pages_sender_gets_its_null_seen(daemon, exported):
    code = re.search(r"(?s)```python\n(.*?)```", PAGE.read_text())[1]
    assert len([line for line in code.splitlines() if line]) <= 18
    monitor = daemon()
    subprocess.run([sys.executable, "-c", code, monitor.endpoint], check=True, timeout=120)
    wait_for(lambda: monitor.metric("messages_total") == 300)
    monitor.stop()
    events = exported(monitor.out, "events")
    assert [(row["pulse"], row["kind"], row["veto"]) for row in events] == [
        ("200", "full_null", "")
    ]
