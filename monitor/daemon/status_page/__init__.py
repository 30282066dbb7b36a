"""The status page: the files in `static`, and the JSON that they draw."""
