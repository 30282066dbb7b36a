"""The readers share these modules, which read bytes, check headers and make chunks."""
