"""Run the studies and write one report: `python -m validation [STUDY ...] [--out DIR] [--allow-skips]`."""

import argparse
import importlib
import pkgutil
import sys
import time
from pathlib import Path

import matplotlib

from validation import studies
from validation.findings import Findings, Skipped


def _line(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def main(argv: list[str] | None = None) -> int:
    names = [module.name for module in pkgutil.iter_modules(studies.__path__)]
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("build/validation"))
    parser.add_argument("--allow-skips", action="store_true", help="exit 0 even if a study lacks its data or its peer")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.studies) - set(names):
        parser.error(f"no study named {', '.join(sorted(unknown))}")
    matplotlib.use("Agg")
    arguments.out.mkdir(parents=True, exist_ok=True)
    table = [_line("Study", "Claim", "Paper", "Ours", "Verdict"), _line(*["---"] * 5)]
    sections, failures = [], 0
    for name in arguments.studies or names:
        study, started = importlib.import_module(f"validation.studies.{name}"), time.perf_counter()
        title, _, introduction = study.__doc__.partition("\n")
        title = title.rstrip(".")
        try:
            findings = study.run(arguments.out)
        except Skipped as reason:
            findings = Findings(notes=[f"Skipped: {reason}"])
            table.append(_line(title, str(reason), "", "", "skipped"))
            print(f"{name}: skipped: {reason}")
            failures += not arguments.allow_skips
        table += [_line(title, c.claim, c.paper, c.ours, c.verdict) for c in findings.claims]
        failed = [claim for claim in findings.claims if claim.verdict == "FAILED"]
        failures += len(failed)
        print(f"{name}: {len(findings.claims)} claims, {len(failed)} failed, {time.perf_counter() - started:.0f} s")
        pictures = [f"![{path.stem}]({path.name})\n\n*{caption}*" for path, caption in findings.pictures.items()]
        sections += [f"## {title}", introduction.strip(), *findings.notes, *pictures]
    report, draft = arguments.out / "report.md", arguments.out / ".report.md"
    draft.write_text("\n\n".join(["# Validation of mcot_cvx", "\n".join(table), *sections]) + "\n", encoding="utf-8")
    draft.replace(report)
    print(f"Wrote {report}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
