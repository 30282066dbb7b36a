"""The confirmer: how faint each pulse is, how rare, and the Bayes factor of each candidate."""
