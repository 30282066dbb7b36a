"""Each reader turns one kind of file into the chunks that the pipeline takes."""

from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.registry import open_recording

__all__ = ["ReadOptions", "Recording", "open_recording"]
