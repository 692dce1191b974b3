import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcot_cvx
from tests.problems import UNIFORM_ANSWERS


def test_a_first_solve_works_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "mcot_cvx"
    shutil.copytree(Path(mcot_cvx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache folder would go stops even a user whom permissions do not.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[1])])
    code = "import mcot_cvx, tests.problems as p; print(mcot_cvx.__file__); print(p.uniform().solve().value)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, check=True)
    location, value = done.stdout.splitlines()
    assert Path(location).parent == package
    assert float(value) == pytest.approx(UNIFORM_ANSWERS[0.01][0])
    assert done.stderr.count("compiling") == 1


KERNEL = """
from mcot_cvx.helpers import FACTOR, shifted
from mcot_cvx.runtime import kernel

@kernel
def outer(x):
    return FACTOR * shifted(x)
"""
HELPERS = """
import numba

FACTOR = {factor}

@numba.njit(inline="always")
def shifted(x):
    return x + {shift}
"""


def test_a_cached_kernel_does_not_outlive_what_it_takes_from_other_files(tmp_path):
    (tmp_path / "upgraded.py").write_text(KERNEL)
    code = f"""
import importlib, sys, mcot_cvx
mcot_cvx.__path__.append({str(tmp_path)!r})
for factor, shift in [(2, 1), (2, 1), (2, 10), (300, 10)]:
    with open({str(tmp_path / "helpers.py")!r}, "w") as file:
        file.write({HELPERS!r}.format(factor=factor, shift=shift))
    for name in ("runtime", "helpers", "upgraded"):
        sys.modules.pop("mcot_cvx." + name, None)
    importlib.invalidate_caches()
    outer = importlib.import_module("mcot_cvx.upgraded").outer
    print(outer(1), len(outer.stats.cache_hits))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["4 0", "4 1", "22 0", "3300 0"]
