"""The frozen records that pass between stages: all that one stage knows of another."""
