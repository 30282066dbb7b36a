"""The store keeps the results of a run, a replay or a survey, as one SQLite file in a folder.

`schema` defines the tables, `writer` fills them, and `reader` reads them. `set_aside` explains how
a bad visit is left out although its rows are kept.
"""
