"""Raise alerts from the Poisson rate of faint pulses, and from a spin-up in the arrival times."""
