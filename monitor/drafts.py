"""Writing a file so that it is seen whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Give a hidden place to write, with the same suffix. If all goes well it replaces `path`."""
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=path.parent) as folder:
        yield (draft := Path(folder) / f"draft{path.suffix}")
        draft.replace(path)
