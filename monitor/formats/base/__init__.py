"""What the readers share: the first look at a file, sane limits, and the making of chunks."""
