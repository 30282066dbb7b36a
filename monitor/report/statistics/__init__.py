"""Work out the report's estimates and tests. Nothing here draws a plot or writes a sentence."""
