"""Fit single pulses one at a time, for `fit`, `gather`, `validate` and the daemon's follow-up.

The package cannot be called `fit`, since importing it would replace the function `monitor.fit`.
"""
