"""What is timed both today and in the first release. It uses only what the two have in common."""

try:
    from monitor.shapelet.quadrature import fit_window
except ModuleNotFoundError:
    from monitor.confirm.quadrature import fit_window


def fit_windows(windows: list[tuple]) -> None:
    for window in windows:
        fit_window(*window)
