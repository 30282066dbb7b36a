"""Ingest: messages are decoded, put in order, and folded into numbered rotations."""
