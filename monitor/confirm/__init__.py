"""Work out how faint and how rare each pulse is, and the Bayes factor of each candidate."""
