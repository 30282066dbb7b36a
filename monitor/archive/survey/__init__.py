"""A survey analyses years of recordings on many workers, and stores them in time order."""
