"""Tables for a notebook. Every piece of text is escaped in one place, `_cell`."""

from collections.abc import Mapping, Sequence
from html import escape

from mcot_cvx.model.declaration import Declaration, Requirement
from mcot_cvx.model.parts import JointDeclaration

_MOST_LINES = 30
_MOST_CHARACTERS = 400
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset what stands between two dollar signs


def problem_html(title: str, declaration: Declaration, given: Mapping[str, object]) -> str:
    """`given` holds the constraints and penalties as they were written."""
    parts = {"minimise": declaration.cost, "allowed": declaration.allowed, "reference": declaration.reference}
    lines = [(name, str(part)) for name, part in parts.items() if part is not None]
    return page(title, table((), lines), _requirements(declaration, given))


def joint_html(title: str, sizes: Mapping[str, str], declaration: JointDeclaration, given: Mapping[str, object]) -> str:
    lines = []
    for name, part in declaration.stated.items():
        stated = ("" if each is None else str(each) for each in (part.cost, part.allowed, part.reference))
        lines.append((name, sizes[name], *stated))
    head = ("part", "size", "minimise", "allowed", "reference")
    return page(title, table(head, lines), _requirements(declaration, given))


def _requirements(declaration: Declaration, given: Mapping[str, object]) -> str:
    terms = [(entry.name, str(given[entry.name]), _members(entry)) for entry in declaration.requirements]
    return table(("name", "requirement", "members"), terms)


def _members(entry: Requirement) -> str:
    return " × ".join(f"{index.name} ({len(index):,})" for index in entry.indexes) or "1"


def page(title: str, *tables: str) -> str:
    return f'<div class="{_NO_MATHS}">{_cell("p", title, "font-weight:bold")}{"".join(tables)}</div>'


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    if len(rows) > _MOST_LINES:
        rows = [*rows[:_MOST_LINES], ("...", f"{len(rows) - _MOST_LINES:,} more")]
    top = f"<thead><tr>{''.join(_cell('th', text) for text in head)}</tr></thead>" if head else ""
    lines = (_cell("th", name) + "".join(_cell("td", t, "font-family:monospace") for t in rest) for name, *rest in rows)
    return f"<table>{top}<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody></table>"


def _cell(tag: str, text: str, style: str = "") -> str:
    text = text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "..."
    return f'<{tag} style="text-align:left;{style}">{escape(text)}</{tag}>'
