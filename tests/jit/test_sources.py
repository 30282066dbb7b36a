"""Kernels are compiled again when anything that goes into them changes, and only then."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import monitor
from monitor.jit.sources import kernel_sources

PACKAGE = Path(monitor.__file__).parent
FILES = {
    "constants.py": "FACTOR = 2\n",
    "rules/__init__.py": "",
    "rules/scaling.py": """
from monitor.constants import FACTOR
from monitor.jit import inlined

@inlined
def scale(x):
    return x * FACTOR
""",
    "stage.py": """
from monitor.jit import kernel
from monitor.rules import (
    scaling,
)

@kernel
def apply(x):
    return scaling.scale(x)

print(apply(1), len(apply.stats.cache_misses))
""",
}


def test_a_change_far_from_a_kernel_compiles_it_again_and_leaves_no_stale_file(tmp_path):
    package = tmp_path / "monitor"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "rules").mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)

    def answer_and_compilations():
        command = [sys.executable, "-B", "-m", "monitor.stage"]
        variables = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert answer_and_compilations() == ["2", "1"]
    (package / "daemon/loop.py").write_text("")
    assert answer_and_compilations() == ["2", "0"]

    cache = package / "__pycache__"
    for leftover in ("stage.renamed-3.py311.checked.nbi", "gone.apply-3.py311.checked.0a.0b.nbc"):
        (cache / leftover).touch()
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert answer_and_compilations() == ["3", "1"]
    assert len(list(cache.iterdir())) == 2


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_the_sources_of_kernels_are_all_that_they_import_and_none_of_the_outer_layers():
    used = kernel_sources()
    assert {path for path in PACKAGE.rglob("*.py") if "kernel\ndef " in path.read_text()} <= used
    assert {PACKAGE / "vetoes/rules.py", PACKAGE / "jit/__init__.py"} <= used
    for path in used:
        assert path.relative_to(PACKAGE).parts[0] not in ("commands", "daemon", "report", "store")
        places = [PACKAGE.parent.joinpath(*name.split(".")) for name in imported_by(path)]
        files = [file for at in places for file in (at.with_suffix(".py"), at / "__init__.py")]
        assert set(filter(Path.is_file, files)) <= used
