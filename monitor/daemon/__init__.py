"""The monitor as a service: the loop, its store, its metrics and its status page."""
