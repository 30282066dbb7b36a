"""The analysis of single pulses in a file, one by one and apart from the monitor."""
