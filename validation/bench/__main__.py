"""Run the benchmarks on an otherwise idle machine: `python -m validation.bench [CASE ...]`."""

import argparse
import platform
from pathlib import Path

from mcot_cvx.config import thread_count
from validation.bench.cases import CASES
from validation.findings import Skipped


def main() -> None:
    cases = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(prog="python -m validation.bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(cases)}")
    parser.add_argument("--out", type=Path, default=Path("build/bench.md"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no case named {', '.join(sorted(unknown))}")
    lines = [f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}", ""]
    lines += ["| Work | Ours | Peer | Result | Target |", "|---|---|---|---|---|"]
    print("\n".join(lines))
    for name in arguments.cases or cases:
        try:
            for line in cases[name]():
                target = line.target + {True: ": met", False: ": **missed**", None: ""}[line.is_met]
                lines.append(f"| {line.work} | {line.ours} | {line.peer} | {line.result} | {target} |")
                print(lines[-1], flush=True)
        except Skipped as reason:
            lines.append(f"| {name} | skipped: {reason} | | | |")
            print(lines[-1], flush=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
