"""The results of a run, a replay or a survey: one SQLite file in a folder."""
