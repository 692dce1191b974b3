"""`mcot-cvx verify`: check the problems that a script declares."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:  # it is run in another process, and loads SciPy
    from mcot_cvx.verification.script import Results, ScriptOptions


def verify(
    script: Annotated[Path, typer.Argument(help="A Python script that declares problems. It is run.")],
    arguments: Annotated[list[str] | None, typer.Argument(help="For the script; put -- before them.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")] = False,
    tol: Annotated[float, typer.Option(min=1e-12, max=0.5, help="The largest relative error accepted.")] = 1e-6,
    max_conic_cells: Annotated[
        int | None, typer.Option(min=0, help="Skip the conic method above this size.", show_default="100000")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(min=0, help="Seconds for each solve.")] = None,
) -> None:
    """Run a script, solve each problem that it declares both ways, and certify the answers.

    The script's own output goes to standard error. The exit code is 0 if every problem is verified, 1 if one is
    not, and 2 if the script fails or declares none.
    """
    outcome = _run(script, arguments or [], {"tol": tol, "max_conic_cells": max_conic_cells, "time_limit": time_limit})
    problems = outcome["problems"]
    error = outcome["error"]
    if error is None and not problems:
        error = f"{script} declares no mcot_cvx.Problem. If a function declares it, the script must call that function."
    texts = [problem.pop("text") for problem in problems]
    verified = sum(bool(problem["ok"]) for problem in problems)
    if as_json:
        ok = error is None and verified == len(problems)
        print(json.dumps({"script": str(script), "ok": ok, "error": error, "problems": problems}, indent=2))
    elif problems:
        blocks = [f"{problem['declared']}\n{text}" for problem, text in zip(problems, texts, strict=True)]
        summary = f"{verified} of {len(problems)} problem{'s' * (len(problems) > 1)} verified."
        encoding = sys.stdout.encoding or "utf-8"
        print("\n\n".join([*blocks, summary]).encode(encoding, "replace").decode(encoding))
    if error is not None:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2)
    raise typer.Exit(int(verified < len(problems)))


def _run(script: Path, arguments: list[str], options: "ScriptOptions") -> "Results":
    """In a process of its own, nothing that the script prints or does to the interpreter can reach the report."""
    if not script.is_file():
        return {"error": f"There is no file {str(script)!r}.", "problems": []}
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        command = [sys.executable, "-P", "-m", "mcot_cvx.verification.script", str(result), json.dumps(options)]
        # A script that shows a picture must not wait for its window to be closed.
        process = subprocess.run([*command, str(script), *arguments], stdout=2, env={"MPLBACKEND": "Agg", **os.environ})
        if not result.exists():
            return {"error": f"The process ended with code {process.returncode} before any report.", "problems": []}
        return json.loads(result.read_text(encoding="utf-8"))
