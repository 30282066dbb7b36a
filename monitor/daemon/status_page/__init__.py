"""Serve the status page, which is the files in `static` and the JSON that they draw."""
