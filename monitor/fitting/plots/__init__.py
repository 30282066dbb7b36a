"""Draw figures of a result from `fit_result`, sized for a journal. None needs a display."""
