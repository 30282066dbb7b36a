"""Ingest: chunks are put in order, dedispersed, and folded into numbered rotations."""
