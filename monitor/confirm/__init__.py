"""The confirmer: a shapelet/null Bayes factor for each candidate, and the vetoes."""
