"""`survey`: years of recordings on many workers, with one writer that stores them in time order."""
