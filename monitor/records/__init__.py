"""The frozen records that pass between stages, and the units of time and depth in them."""
