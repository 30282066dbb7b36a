"""What the status page is told."""

from pathlib import Path

from monitor.daemon.loop import Loop
from monitor.daemon.web import Routes
from monitor.pipeline import Pipeline
from monitor.records.findings import Findings
from monitor.store.writer import Run


class StatusPage:
    def __init__(self, run: Run, folder: Path, pipeline: Pipeline) -> None:
        pass

    def hear(self, findings: Findings) -> None:
        pass

    def routes(self, loop: Loop) -> Routes:
        return {}
