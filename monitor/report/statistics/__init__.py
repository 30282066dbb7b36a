"""The report's estimates and tests. Nothing here draws or writes words."""
