"""Simulate a telescope that watches a pulsar.

A `scenario` becomes a `plan` of every pulse, loss and fault. From the plan `telescope` makes
the flux and `truth` says what is in it; `write` saves both.
"""
