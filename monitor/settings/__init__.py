"""Define the settings (`schema`), and read them from YAML and from `--set` (`load`)."""
