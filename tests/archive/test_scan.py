"""The quick listing agrees with the rules of `formats.listing`, applied to each file in turn."""

from pathlib import Path

import pytest

from monitor.archive.survey.scan import stamps_under
from monitor.formats.listing import headers_of, is_companion, is_temporary

NAMES = """a.npy a.npy.json a.truth.json b.npy.gz b.npy.json b.npy.gz.json c.dat c.inf d.DAT.gz
d.INF.xz e.1.gz e.1.json f f.json g.inf h.json i.part i.part.json .j k. 2016.12.12.dat
2016.12.12.inf v1.x/l v1.x/l.json v1.x/dat.gz v1.x/dat.json v1.x/m.tar.dat v1.x/m.tar.inf"""


def plain_stamp(path):
    found = [file.stat() for file in (path, *headers_of(path)) if file.exists()]
    return " ".join(f"{status.st_size} {status.st_mtime_ns}" for status in found)


@pytest.mark.parametrize("again", [False, True])
def test_it_finds_each_recording_with_its_headers(tmp_path, again):
    paths = [tmp_path / name for name in NAMES.split()]
    for size, path in enumerate([*paths, tmp_path / ".hidden/n.npy", tmp_path / "out/o.npy"]):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(size))
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "broken").symlink_to("nowhere")
    recordings = [path for path in paths if not (is_temporary(path) or is_companion(path))]
    expected = {str(path): plain_stamp(path) for path in [*recordings, tmp_path / "broken"]}
    known = expected if again else ()
    assert stamps_under([tmp_path], tmp_path / "out", known) == expected
    named = stamps_under([*map(Path, expected), tmp_path / "c.inf"], tmp_path / "out", known)
    assert named == expected
