"""Run the monitor as a service, with its loop, its store, its metrics and its status page."""
