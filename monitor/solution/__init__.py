"""Solve a glitch from a store for its epoch, size and recovery, in a form that can be published."""
