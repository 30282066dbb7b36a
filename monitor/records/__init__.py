"""Define the frozen records that pass between stages, and their units of time and depth."""
