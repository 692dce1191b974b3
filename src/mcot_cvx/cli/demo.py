"""`mcot-cvx demo`: one generated fleet, solved both ways."""

import io
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import mcot_cvx as mc
from mcot_cvx.files import write_files
from mcot_cvx.fleet import charging_problem, generate_sessions, load_on_arrival, usual_limits
from mcot_cvx.model.data import Array

_AGREEMENT = 1e-6  # the conic method's tolerance


def demo(
    vehicles: Annotated[int, typer.Option(min=100, help="Size of the fleet.")] = 500,
    seed: Annotated[int, typer.Option(min=0, help="Picks the fleet.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the picture.")] = Path(),
) -> None:
    """Cap the load of a generated fleet, solve it by both compilers, certify both answers and draw the result."""
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False)
    sessions = generate_sessions(vehicles, seed)
    before = load_on_arrival(sessions)
    cap, ramp = (round(limit, 1) for limit in usual_limits(sessions))
    console.print(f"Plugging in on arrival, {vehicles:,} vehicles peak at {before.max():,.0f} kW. We declare:\n")
    console.print(str(charging_problem(sessions, cap, ramp)[0]) + "\n")
    runs: dict[str, tuple[mc.Solution, float]] = {}
    reports: list[mc.Report] = []
    for method in ("dual", "conic"):
        with console.status(f"Solving by the {method} method"):
            # Imports and compilation come first. The dual needs the whole fleet to reach all of its kernels.
            warm_up = sessions if method == "dual" else sessions[:20]
            charging_problem(warm_up, cap, ramp)[0].solve(method, progress=False)
            started = time.perf_counter()
            problem, load = charging_problem(sessions, cap, ramp)
            solution = problem.solve(method, progress=False)
            runs[method] = solution, time.perf_counter() - started
            reports.append(mc.verify(problem, solution))
        if method == "dual":
            after = solution.evaluate(load).to_numpy()
    table = Table("", "dual (semi-Sinkhorn)", "conic (CVXPY)")
    for name, form in {"value": ".9f", "transport_cost": ".9f", "gap": ".1e", "violation": ".1e"}.items():
        table.add_row(name.replace("_", " "), *(format(getattr(found, name), form) for found, _ in runs.values()))
    table.add_row("certificate", *(report.outcome for report in reports))
    table.add_row("time, after warm-up", *(f"{1000 * seconds:,.0f} ms" for _, seconds in runs.values()))
    console.print(table)
    (dual, fast), (conic, slow) = runs.values()
    difference = abs(dual.value - conic.value)
    console.print(f"The values differ by {difference:.1e}. The dual was {slow / fast:,.0f} times as fast.")
    (path,) = write_files(out, {"demo.png": _picture(before, after, cap)})
    console.print(f"Drew the load before and after in {path}", soft_wrap=True)
    if difference > _AGREEMENT * max(1.0, abs(conic.value)) or not all(reports):
        console.print(*(report for report in reports if not report.ok), sep="\n")
        console.print("The two compilers disagree, or an answer is not proved, which is a fault in mcot_cvx.")
        raise typer.Exit(1)


def _picture(before: Array, after: Array, cap: float) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    hours = np.linspace(0, 24, len(before) + 1)
    axes.stairs(before, hours, fill=True, color="0.85", label="before: plug in on arrival")
    axes.stairs(after, hours, baseline=None, linewidth=2, label="after: optimal plan")
    axes.axhline(cap, color="tab:red", linestyle="--", linewidth=1, label=f"cap, {cap:,.0f} kW")
    axes.set(xlabel="hour of the day", ylabel="load (kW)", xlim=(0, 24), xticks=range(0, 25, 3))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()
