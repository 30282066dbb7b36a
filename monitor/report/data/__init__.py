"""Read from a store what the report needs, reduced to a size that a page can hold."""
