"""Alerts: from the Poisson rate of events, and from a spin-up in the arrival times."""
