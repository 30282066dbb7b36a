"""The paper's three checks of the fit, on simulated pulses."""
