"""A tiny kernel, in a new process for each start, with a cache that has come to harm."""

import os
import pickle
import resource
import shutil
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import monitor

SOURCE = """
from monitor.jit import kernel

@kernel
def scale(x):
    return x * FACTOR

FACTOR = {factor}
if __name__ == "__main__":
    print(scale(1.0), scale(1), sum(scale.stats.cache_misses.values()))
"""
FACTOR = 1234.5678
DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "zeroed": lambda content: bytes(len(content)),
}
# Permissions do not stop root, unless it gives up these rights.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if not os.getuid() else []


class Program:
    def __init__(self, folder):
        self.script, self.cache = folder / "program.py", folder / "cache"
        self.cache.mkdir()
        self.edit(FACTOR)

    def edit(self, factor):
        """The bytecode stays the same, so only the index can tell the old code from the new."""
        self.factor = factor
        self.script.write_text(SOURCE.format(factor=factor))

    def files(self, pattern="*.nb[ci]"):
        return sorted(self.cache.rglob(pattern))

    def launch(self, prefix=(), most_bytes=resource.RLIM_INFINITY, **variables):
        places = {"NUMBA_CACHE_DIR": self.cache, "PYTHONPATH": Path(monitor.__file__).parents[1]}
        return subprocess.Popen(
            [*prefix, sys.executable, "-B", self.script],
            env=os.environ | places | variables,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def result_of(self, process):
        """It must give the right answers."""
        out, log = process.communicate(timeout=300)
        assert process.returncode == 0, log
        *answers, compiled = map(float, out.split())
        assert answers == [self.factor] * 2
        return SimpleNamespace(compiled=compiled, log=log.splitlines())

    def start(self, *prefix, **options):
        return self.result_of(self.launch(prefix, **options))

    def starts_at_once(self, *prefix):
        return self.start(*prefix) == SimpleNamespace(compiled=0, log=[])


@pytest.fixture
def program(tmp_path):
    return Program(tmp_path)


@pytest.fixture
def cached(program):
    assert program.start() == SimpleNamespace(compiled=2, log=[])
    return program


def skip_unless_possible(*command):
    if not shutil.which(command[0]) or subprocess.run(command, capture_output=True).returncode:
        pytest.skip(f"{command[0]} does not work here")


def test_code_that_is_damaged_but_still_unpickles_is_never_run(cached):
    right, wrong = struct.pack("<d", FACTOR), struct.pack("<d", 2 * FACTOR)
    for path in cached.files("*.nbc"):
        assert right in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(right, wrong))
        pickle.loads(path.read_bytes())
    [line] = cached.start().log
    assert ".nbc (its checksum is wrong)" in line
    assert cached.starts_at_once()


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_named_once_and_mended(damage, pattern, cached):
    for path in (paths := cached.files(pattern)):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    [line] = cached.start().log
    assert "damaged" in line
    assert any(str(path) in line for path in paths)
    assert cached.starts_at_once()
    assert len(cached.files()) == 3


@pytest.mark.slow
def test_the_code_of_one_signature_is_not_taken_for_that_of_another(cached):
    one, other = cached.files("*.nbc")
    shutil.copy(one, other)
    run = cached.start()
    assert (run.compiled, len(run.log)) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_may_not_be_read_is_replaced(pattern, cached):
    skip_unless_possible(*AS_A_USER, "true")
    for path in cached.files(pattern):
        path.chmod(0)
    [line] = cached.start(*AS_A_USER).log
    assert "Permission denied" in line
    assert cached.starts_at_once(*AS_A_USER)


@pytest.mark.slow
def test_a_file_that_can_be_neither_read_nor_replaced_costs_only_time(cached):
    [index] = cached.files("*.nbi")
    index.unlink()
    index.mkdir()
    damaged, unsaved = cached.start().log
    assert "unreadable" in damaged
    assert "cannot be kept" in unsaved


@pytest.mark.slow
def test_code_that_was_deleted_or_is_out_of_date_is_no_damage_and_does_not_pile_up(cached):
    cached.files("*.nbc")[0].unlink()
    assert cached.start() == SimpleNamespace(compiled=1, log=[])
    cached.edit(2.5)
    assert cached.start() == SimpleNamespace(compiled=2, log=[])
    assert len(cached.files()) == 3


@pytest.mark.parametrize("most_bytes", [pytest.param(0, marks=pytest.mark.slow), 4096])
def test_a_save_that_fails_leaves_no_index_that_names_old_or_partial_code(most_bytes, cached):
    """4096 bytes are room for the index, but not for the code."""
    cached.edit(2.5)
    [line] = cached.start(most_bytes=most_bytes).log
    assert "cannot be kept" in line
    assert not cached.files("*.partial")
    assert cached.start() == SimpleNamespace(compiled=2, log=[])


@pytest.mark.slow
@pytest.mark.parametrize("free_kb", [0, 4, 12, 16, 24])
def test_a_disk_that_is_full_or_fills_costs_only_time(free_kb, program):
    """The first start is on a small disk. The second has what it left there, and room."""
    skip_unless_possible("unshare", "-rm", "mount", "-t", "tmpfs", "none", program.cache)
    script = f"""set -e; cd "$0"; mount -t tmpfs -o size=64k none cache
        head -c {64 - free_kb}k /dev/zero > cache/filler; "$@"; cp -r cache left"""
    [line] = program.start("unshare", "-rm", "sh", "-c", script, program.cache.parent).log
    assert "No space left on device" in line
    program.cache = program.cache.with_name("left")
    assert not program.files("*.partial")
    assert program.start().log == []
    assert program.starts_at_once()


@pytest.mark.slow
def test_a_sound_cache_is_used_though_nothing_more_can_be_written(cached):
    assert cached.start(most_bytes=0) == SimpleNamespace(compiled=0, log=[])


@pytest.mark.slow
def test_the_log_says_so_when_there_is_no_folder_for_a_cache(program):
    (program.script.parent / "__pycache__").touch()
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"], os.devnull)
    [line] = program.start(**nowhere).log
    assert "set NUMBA_CACHE_DIR" in line


@pytest.mark.slow
def test_processes_that_fill_a_cache_together_do_not_damage_it(program):
    for process in [program.launch() for _ in range(4)]:
        assert program.result_of(process).log == []
    assert program.start().log == []
    assert program.starts_at_once()
