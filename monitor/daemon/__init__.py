"""The monitor as a service: sockets, the clock, metrics and notifications around the pipeline."""
