"""What is timed both today and in the first release, which have the public API in common."""

import tempfile
from pathlib import Path

import monitor


def replay(paths: list[Path], **settings: object) -> None:
    """From files to a store. Settings are given as `pulsar={"period": ...}`."""
    with tempfile.TemporaryDirectory() as folder:
        monitor.replay(paths, Path(folder, "out"), settings=settings)
