"""Real-time glitch early warning for the Vela pulsar, from its single pulses.

The public Python API is what `__all__` lists here. Every module below this one is internal.
"""

__all__ = ["__version__"]

__version__ = "0.1.0"
