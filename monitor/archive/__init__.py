"""Run recordings through the pipeline: a few in this process, or years of them on many workers."""
