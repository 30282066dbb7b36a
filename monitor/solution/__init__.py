"""The solution of a glitch, from a store: its epoch, its size and its recovery, fit to publish."""
