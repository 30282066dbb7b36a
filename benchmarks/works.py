"""What is timed both today and in the first release. It uses only what the two have in common."""

import tempfile
from pathlib import Path

import monitor

try:
    from monitor.shapelet.quadrature import fit_window
except ModuleNotFoundError:
    from monitor.confirm.quadrature import fit_window


def fit_windows(windows: list[tuple]) -> None:
    for window in windows:
        fit_window(*window)


def replay(paths: list[Path], **settings: object) -> None:
    """From files to a store. Settings are given as `pulsar={"period": ...}`."""
    with tempfile.TemporaryDirectory() as folder:
        monitor.replay(paths, Path(folder, "out"), settings=settings)
