"""Many random problems, each solved both ways and certified: `python -m validation.soak --examples 1000`.

A seed fixes an example, so `--first` resumes a run, and `--first SEED --examples 1 --show` repeats a failure.
`--histograms` draws from a series of its own: transport between histograms with thin tails. So does `--joints`:
Joints of mixed kinds, each of which also tries one of the properties of a Joint. And `--language`, which adds ratios,
tuples and groups on several keys.
Every problem is feasible by construction. An example is *right* if both answers are proved; *refused* if a method
raised `NotConvergedError` or the certificate could not tell; and *wrong* otherwise, which includes a crash or a hang.
Each seed also draws a condition on columns of some dtype, and is wrong if a property of `testing.meaning` fails on it.
The run fails if any example is wrong, or if more are refused than the usual rate explains.
"""

import argparse
import json
import multiprocessing
import signal
import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import cpu_count
from pebble import ProcessExpired, ProcessPool
from scipy.stats import binom

import mcot_cvx as mc
from mcot_cvx.testing import FEATURES, FORMS, LINEAR_FORMS, PROPERTIES, Case, one_part, split_source
from mcot_cvx.testing.forms import ALL_FORMS, pick
from mcot_cvx.testing.joints import random_joint_case
from mcot_cvx.testing.meaning import check_meaning
from mcot_cvx.testing.strategies import random_case
from mcot_cvx.testing.trajectory_strategies import random_chain_case, random_process_case
from validation.histograms import random_histograms


def _families(features, forms):
    """The seeds take these in turn."""
    table = partial(random_case, features=features)
    return (
        ("linear", table),
        ("convex", partial(table, forms=[form for form in forms if form not in LINEAR_FORMS], max_terms=2)),
        ("linear", partial(table, max_rows=20, max_choices=12)),
        ("chain", partial(random_chain_case, forms=forms)),
        ("process", partial(random_process_case, forms=forms)),
        ("mixed", partial(table, forms=forms)),
    )


# Tests name seeds of the main series, so what it draws from must not grow. All else is in the series `--language`.
FAMILIES = _families([name for name in FEATURES if name != "keyed"], [form for form in FORMS if "tuple" not in form])
_LANGUAGE = _families(FEATURES, ALL_FORMS)
STRENGTHS = ("epsilon", "epsilon", "epsilon", "small epsilon", "epsilon 0", "budget")
BANS = (np.inf, np.inf, np.inf, 1e12, 3.4e38)  # what stands for an infinite cost, in units of the cost
DASK_EVERY = 100  # seeds, since a cluster takes as long to start as several problems to solve
OUTCOMES = ("right", "refused", "wrong")
REFUSAL_RATE = 41 / 20_000  # as in docs/verification.md
FALSE_ALARM = 1e-3  # the most often that a run fails on its refusals, while that rate holds
TIME_LIMIT = 300.0  # seconds. A seed takes under one, but the first of a worker may compile the kernels.


class Result(NamedTuple):
    outcome: str
    reason: str = ""


def problem_for(seed: int, families=FAMILIES) -> mc.Problem:
    """A budget comes from a solve, so this can raise what a solve raises."""
    _, draw_case = families[seed % len(families)]
    case = draw_case(seed)
    problem = case.problem
    rng = np.random.default_rng([seed, 3])
    strength = pick(rng, STRENGTHS)
    ban = pick(rng, BANS)
    if ban < np.inf and type(case) is Case:  # the least of two sums over steps is no such sum
        problem = problem.replace(cost=np.minimum(problem.cost, ban * case.cost_unit))
    if strength == "budget":
        return problem.replace(kl_budget=1.05 * case.solution.kl + 1e-4)
    return problem.replace(epsilon=case.epsilon * {"epsilon": 1, "small epsilon": 1e-2, "epsilon 0": 0}[strength])


def joint_for(seed: int) -> mc.Joint:
    case = random_joint_case(seed, forms=FORMS if seed % 2 else LINEAR_FORMS)
    factor = pick(np.random.default_rng([seed, 3]), (1, 1, 1e-2, 0))
    return case.problem.replace(epsilon=case.epsilon * factor)


def check_joint(seed: int) -> None:
    """One of the properties, on a case of its own with linear terms."""
    rng = np.random.default_rng([seed, 4])
    check = pick(rng, [one_part, split_source, PROPERTIES["vanishing_epsilon"]])
    kinds = [random_case, random_chain_case, random_process_case]
    check(pick(rng, kinds if check in (one_part, split_source) else [random_joint_case])(seed))


def run_example(seed: int, show: bool = False, series: str | None = None) -> Result:
    draw = {
        None: problem_for,
        "histograms": lambda seed: random_histograms(seed).problem,
        "joints": joint_for,
        "language": partial(problem_for, families=_LANGUAGE),
    }[series]
    try:
        problem = draw(seed)
        report = mc.verify(problem)
        if series == "joints":
            check_joint(seed)
        else:
            check_meaning(seed, on_dask=seed % DASK_EVERY == DASK_EVERY - 1)
    except mc.NotConvergedError as error:
        return Result("refused", f"dual, converged: {error}")
    except Exception:
        return Result("wrong", traceback.format_exc())
    if show:
        print(problem, report, sep="\n", flush=True)
    if report.infeasibility is not None:
        return Result("wrong", f"called infeasible: {report.infeasibility}")
    return Result({"proved": "right", "could not tell": "refused", "refuted": "wrong"}[report.outcome], report.reason)


def run_examples(options: argparse.Namespace) -> Iterator[tuple[int, Result]]:
    """Each seed with its result, in order. A worker that hangs or dies is replaced."""
    seeds = range(options.first, options.first + options.examples)
    run = partial(run_example, show=options.show, series=options.series)
    # Forked workers start with everything imported.
    pool = ProcessPool(min(options.jobs, len(seeds)), context=multiprocessing.get_context("fork"))
    try:
        futures = [pool.schedule(run, [seed], timeout=options.time_limit) for seed in seeds]
        for seed, future in zip(seeds, futures, strict=True):
            try:
                result = future.result()
            except TimeoutError:
                result = Result("wrong", f"no answer within {options.time_limit:g} s")
            except ProcessExpired as error:
                result = Result("wrong", f"its process died with exit code {error.exitcode}")
            yield seed, result
    finally:
        pool.stop()
        pool.join()


def most_refusals(examples: int) -> int:
    """The most that chance explains, if each example is refused with a probability of `REFUSAL_RATE`."""
    return int(binom.isf(FALSE_ALARM, examples, REFUSAL_RATE))


def summary(counts: dict[str, Counter[str]]) -> str:
    """A Markdown table of the outcomes by family."""
    lines = [["Family", *OUTCOMES], ["---"] * 4]
    for family, outcomes in [*sorted(counts.items()), ("all", sum(counts.values(), Counter()))]:
        lines.append([family, *(f"{outcomes[outcome]:,}" for outcome in OUTCOMES)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m validation.soak", description=__doc__)
    parser.add_argument("--examples", type=int, default=1000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=cpu_count(), help="how many to run at once; by default one a core")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds after which a seed is wrong")
    parser.add_argument(
        "--out", type=Path, default=Path("build/soak.jsonl"), help="gets a line for each that is not right"
    )
    parser.add_argument("--show", action="store_true", help="print each problem and its report")
    series = parser.add_mutually_exclusive_group()
    series_names = {
        "histograms": "pairs of histograms with thin tails",
        "joints": "Joints of mixed kinds",
        "language": "ratios, tuples and groups on several keys too",
    }
    for name, what in series_names.items():
        series.add_argument(f"--{name}", action="store_const", const=name, dest="series", help=f"draw {what}")
    options = parser.parse_args(arguments)
    if options.examples < 1 or options.jobs < 1 or options.first < 0 or not options.time_limit > 0:
        parser.error("--examples and --jobs must be at least 1, --first at least 0, and --time-limit above 0")
    return options


def main(arguments: list[str] | None = None) -> int:
    """Returns the exit code: 1 if any example is wrong or too many are refused, and 130 if the run was interrupted."""
    options = parse(arguments)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    by_family: dict[str, Counter[str]] = defaultdict(Counter)
    counts: Counter[str] = Counter()
    try:
        with closing(run_examples(options)) as results:
            for seed, result in results:
                family = options.series or FAMILIES[seed % len(FAMILIES)][0]
                by_family[family][result.outcome] += 1
                counts[result.outcome] += 1
                if result.outcome != "right":
                    with options.out.open("a", encoding="utf-8") as file:
                        print(json.dumps({"seed": seed, "family": family, **result._asdict()}), file=file)
                if counts.total() % 1000 == 0:
                    print(f"{counts.total():,} of {options.examples:,} done", file=sys.stderr, flush=True)
    except KeyboardInterrupt:
        print(f"Interrupted. Resume with --first {options.first + counts.total()}.")

    done = counts.total()
    print(f"{done:,} examples from seed {options.first:,}\n\n{summary(by_family)}")
    if counts["right"] < done:
        print(f"\nThe seeds of those that are not right, with the reasons, were added to {options.out}.")
    if counts["refused"] > most_refusals(done):
        print(
            f"Too many are refused: {counts['refused']:,}. At the usual rate of {REFUSAL_RATE:.3%}, "
            f"chance explains at most {most_refusals(done):,}."
        )
        return 1
    if counts["wrong"]:
        return 1
    return 130 if done < options.examples else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that `timeout` gets the counts too
    sys.exit(main())
