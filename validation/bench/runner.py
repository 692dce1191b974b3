"""Run the benchmarks on an otherwise idle machine. A missed target is printed; a case that breaks fails the run."""

import argparse
import importlib
import multiprocessing
import os
import pkgutil
import platform
import time
import traceback
from pathlib import Path

from mcot_cvx.config import thread_count
from validation import bench
from validation.bench.timing import Line, blas_kernel, in_new_process
from validation.findings import Skipped

# Each could hold a peer's matrix products to a slower kernel or to fewer threads than the machine has.
_BLAS_SETTINGS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS")


def discover():
    """Every case by name. A module that cannot be imported stands as one case, which is its error."""
    cases = {}
    for module in pkgutil.iter_modules(bench.__path__):
        if not module.name.startswith("_"):
            try:
                found = getattr(importlib.import_module(f"{bench.__name__}.{module.name}"), "CASES", [])
            except Exception as error:
                cases[module.name] = error
                continue
            for case in found:
                if cases.setdefault(case.__name__, case) is not case:
                    raise ValueError(f"two cases are named {case.__name__}")
    return cases


def _send_lines(case, pipe):
    try:
        for line in case():
            pipe.send(line)
        pipe.send(None)
    except Skipped as reason:
        pipe.send(reason)
    except Exception as error:
        traceback.print_exc()
        pipe.send(RuntimeError(f"{type(error).__name__}: {error}"))


def lines_of(case, seconds):
    """Run a case in a process of its own, so that a crash or a hang costs no other case its lines."""
    if isinstance(case, Exception):
        raise case
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process, deadline = context.Process(target=_send_lines, args=(case, theirs)), time.monotonic() + seconds
    process.start()
    theirs.close()
    try:
        while ours.poll(max(deadline - time.monotonic(), 0)):
            if (message := ours.recv()) is None:
                return process.join(5)
            if isinstance(message, Exception):
                raise message
            yield message
        raise TimeoutError(f"it did not end in {seconds:g} s")
    except EOFError:
        raise RuntimeError("its process died") from None
    finally:
        process.kill()
        process.join()
        ours.close()


def run(cases, seconds, may_skip=False):
    """Print each line as it comes. Returns the table, and the names of the cases that failed."""
    table, failed = [], []

    def show(text):
        table.append(text)
        print(text, flush=True)

    show("| Work | Ours | Peer | Threads: ours, peer | Result | Target |\n|---|---|---|---|---|---|")
    for name, case in cases.items():
        try:
            for line in lines_of(case, seconds):
                show(_row(line))
        except Exception as error:
            is_skipped = isinstance(error, Skipped)
            show(_row(Line(name, f"{'skipped' if is_skipped else '**failed**'}: {error}", threads="")))
            if not (is_skipped and may_skip):
                failed.append(name)
    return "\n".join(table) + "\n", failed


def _row(line):
    target = line.target + {True: ": met", False: ": **missed**", None: ""}[line.is_met]
    threads = str(thread_count()) if line.threads is None else line.threads
    cells = (line.work, line.ours, line.peer, threads, line.result, target)
    return "| " + " | ".join(" ".join(cell.replace("|", "\\|").split()) for cell in cells) + " |"


def main():
    cases, started = discover(), time.monotonic()
    parser = argparse.ArgumentParser(prog="python -m validation.bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(cases)}")
    parser.add_argument("--out", type=Path, default=Path("build/bench.md"))
    parser.add_argument("--timeout", type=float, default=240, help="seconds after which a case has failed")
    parser.add_argument("--allow-skips", action="store_true", help="a case that lacks its data does not fail the run")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no case named {', '.join(sorted(unknown))}")
    chosen = {name: cases[name] for name in arguments.cases or cases}
    for name in _BLAS_SETTINGS:
        os.environ.pop(name, None)
    machine = f"{platform.machine()}, Python {platform.python_version()}, {in_new_process(blas_kernel)}\n"
    print(machine)
    table, failed = run(chosen, arguments.timeout, arguments.allow_skips)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    draft = arguments.out.with_suffix(".draft")
    draft.write_text(f"{machine}\n{table}", encoding="utf-8")
    draft.replace(arguments.out)
    print(f"\nWrote {arguments.out} after {time.monotonic() - started:.0f} s. Failed: {', '.join(failed) or 'none'}.")
    return 1 if failed else 0
