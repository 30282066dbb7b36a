"""What the report reads from a store, reduced to a size that a page can hold."""
