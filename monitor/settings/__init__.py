"""What can be set (`schema`), and how settings are read from YAML and from `--set` (`load`)."""
