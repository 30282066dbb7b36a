"""Turn arrival times into TOAs, keep a spin model, and look for steps in frequency.

`stage` averages the verdicts into TOAs and hands them to `visits`, which sets bad visits aside.
That runs a `tracker`, which updates the `spin_model` and leaves `detection` to announce a glitch.
"""
