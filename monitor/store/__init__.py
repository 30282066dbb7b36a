"""The results of a run or a replay: one SQLite file in a folder."""
