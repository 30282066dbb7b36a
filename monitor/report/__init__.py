"""The report on a store: what was found, its statistics and its plots, as one HTML file."""
