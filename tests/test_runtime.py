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
