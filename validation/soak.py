"""Many random problems, each solved both ways and certified: `python -m validation.soak --examples 1000`.

A seed fixes an example, so `--first` resumes a run, and `--first SEED --examples 1 --show` repeats a failure.
`--histograms` draws from a series of its own: transport between histograms with thin tails.
Every problem is feasible by construction. An example is *right* if both answers are proved; *refused* if a method
raised `NotConvergedError` or the certificate could not tell; and *wrong* otherwise, which includes a crash.
Each seed also draws a condition on columns of some dtype, and is wrong if a property of `testing.meaning` fails on it.
"""

import argparse
import json
import signal
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mcot_cvx as mc
from mcot_cvx.testing import FORMS, LINEAR_FORMS, Case
from mcot_cvx.testing.chain_strategies import random_chain_case
from mcot_cvx.testing.forms import pick
from mcot_cvx.testing.meaning import check_meaning
from mcot_cvx.testing.process_strategies import random_process_case
from mcot_cvx.testing.strategies import random_case
from validation.histograms import random_histograms

# The seeds take these in turn.
FAMILIES = (
    ("linear", random_case),
    ("convex", partial(random_case, forms=[form for form in FORMS if form not in LINEAR_FORMS], max_terms=2)),
    ("linear", partial(random_case, max_rows=20, max_choices=12)),
    ("chain", partial(random_chain_case, forms=FORMS)),
    ("process", partial(random_process_case, forms=FORMS)),
    ("mixed", partial(random_case, forms=FORMS)),
)
STRENGTHS = ("epsilon", "epsilon", "epsilon", "small epsilon", "epsilon 0", "budget")
BANS = (np.inf, np.inf, np.inf, 1e12, 3.4e38)  # what stands for an infinite cost, in units of the cost
DASK_EVERY = 100  # seeds, since a cluster takes as long to start as several problems to solve
OUTCOMES = ("right", "refused", "wrong")


class Result(NamedTuple):
    seed: int
    family: str
    outcome: str
    reason: str = ""


def problem_for(seed: int) -> mc.Problem:
    """A budget comes from a solve, so this can raise what a solve raises."""
    case, rng = FAMILIES[seed % len(FAMILIES)][1](seed), np.random.default_rng([seed, 3])
    problem, strength, ban = case.problem, pick(rng, STRENGTHS), pick(rng, BANS)
    if ban < np.inf and type(case) is Case:  # the least of two sums over steps is no such sum
        problem = problem.replace(cost=np.minimum(problem.cost, ban * case.cost_unit))
    if strength == "budget":
        return problem.replace(kl_budget=1.05 * case.solution.kl + 1e-4)
    return problem.replace(epsilon=case.epsilon * {"epsilon": 1, "small epsilon": 1e-2, "epsilon 0": 0}[strength])


def run_example(seed: int, show: bool = False, histograms: bool = False) -> Result:
    result = partial(Result, seed, "histograms" if histograms else FAMILIES[seed % len(FAMILIES)][0])
    try:
        problem = random_histograms(seed).problem if histograms else problem_for(seed)
        report = mc.verify(problem)
        check_meaning(seed, on_dask=seed % DASK_EVERY == DASK_EVERY - 1)
    except mc.NotConvergedError as error:
        return result("refused", f"dual, converged: {error}")
    except Exception:
        return result("wrong", traceback.format_exc())
    if show:
        print(problem, report, sep="\n")
    if report.infeasibility is not None:
        return result("wrong", f"called infeasible: {report.infeasibility}")
    return result({"proved": "right", "could not tell": "refused", "refuted": "wrong"}[report.outcome], report.reason)


def summary(counts: Counter[tuple[str, str]]) -> str:
    """A Markdown table of the outcomes by family."""
    families = sorted({family for family, _ in counts})
    rows = [[family, *(counts[family, outcome] for outcome in OUTCOMES)] for family in families]
    rows.append(["all", *(sum(counts[family, outcome] for family in families) for outcome in OUTCOMES)])
    lines = [["Family", *OUTCOMES], ["---"] * 4, *([name, *(f"{n:,}" for n in numbers)] for name, *numbers in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(arguments: list[str] | None = None) -> int:
    """Returns the exit code: 1 if any example is wrong, and 130 if the run was interrupted."""
    parser = argparse.ArgumentParser(prog="python -m validation.soak", description=__doc__)
    parser.add_argument("--examples", type=int, default=1000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--out", type=Path, default=Path("build/soak.jsonl"), help="gets a line for each that is not right"
    )
    parser.add_argument("--show", action="store_true", help="print each problem and its report")
    parser.add_argument("--histograms", action="store_true", help="draw pairs of histograms with thin tails")
    options = parser.parse_args(arguments)
    if options.examples < 1 or options.first < 0:
        parser.error("--examples must be at least 1, and --first at least 0")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    counts: Counter[tuple[str, str]] = Counter()
    try:
        for seed in range(options.first, options.first + options.examples):
            result = run_example(seed, options.show, options.histograms)
            counts[result.family, result.outcome] += 1
            if result.outcome != "right":
                with options.out.open("a", encoding="utf-8") as file:
                    print(json.dumps(result._asdict()), file=file)
            if counts.total() % 1000 == 0:
                print(f"{counts.total():,} of {options.examples:,} done", file=sys.stderr, flush=True)
    except KeyboardInterrupt:
        print(f"Interrupted. Resume with --first {options.first + counts.total()}.")
    print(f"{counts.total():,} examples from seed {options.first:,}\n\n{summary(counts)}")
    if any(outcome != "right" for _, outcome in counts):
        print(f"\nThe seeds of those that are not right, with the reasons, were added to {options.out}.")
    return 1 if any(outcome == "wrong" for _, outcome in counts) else 130 * (counts.total() < options.examples)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that `timeout` gets the counts too
    sys.exit(main())
