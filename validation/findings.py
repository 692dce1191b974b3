"""What a study hands to the report."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

Verdict = Literal["confirmed", "corrected", "differs", "measured", "FAILED"]


@dataclass(frozen=True)
class Claim:
    """One line of the report's table.

    "confirmed": ours agrees with the paper or with an independent computation. "corrected": the paper cannot
    be right, and ours agrees with the correction. "differs": only the weaker claim that the line states holds.
    "measured": there is nothing to agree with. "FAILED": our own check did not hold, which fails the run.
    """

    claim: str
    paper: str
    ours: str
    verdict: Verdict


def held(condition: bool, verdict: Verdict = "confirmed") -> Verdict:
    return verdict if condition else "FAILED"


@dataclass
class Findings:
    claims: list[Claim] = field(default_factory=list)
    pictures: dict[Path, str] = field(default_factory=dict)  # each file, in the report's folder, and its caption
    notes: list[str] = field(default_factory=list)  # paragraphs of Markdown


class Skipped(Exception):
    """A study cannot run here. The message says why, and goes into the report."""
