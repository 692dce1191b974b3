import re
import subprocess
import sys


def run(*arguments, folder):
    command = [sys.executable, "-m", "mcot_cvx", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, check=False)


def test_the_demo_solves_both_ways_and_draws(tmp_path):
    done = run("demo", "--vehicles", "200", folder=tmp_path)
    assert done.returncode == 0, done.stderr
    dual, conic = map(float, re.search(r"value\W+([\d.]+)\W+([\d.]+)", done.stdout).groups())
    assert abs(dual - conic) < 1e-6 < dual
    assert re.search(r"certificate\W+proved\W+proved", done.stdout)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_an_error_is_one_message_and_exit_code_2(tmp_path):
    (tmp_path / "empty.csv").write_text("")
    done = run("ev", "inspect", "empty.csv", folder=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: ")
    assert "Traceback" not in done.stderr
