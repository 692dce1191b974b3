"""The names of sessions, chargers and sites."""

import re

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, fold, listed, show
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import spell


def read_identifiers(job: Job, facts: list[np.ndarray]) -> np.ndarray:
    """Name the records, and skip those that repeat an earlier one's identifier and `facts`."""
    kept = job.kept()
    twins = np.zeros(job.size, dtype=bool)
    if "session" not in job.roles:
        job.note("session", "sessions are numbered in file order", job.option("session"))
        twins[kept] = pd.DataFrame(np.transpose(facts)[kept]).duplicated(keep=False)
        twins[twins] = job.grid.frame[twins].duplicated()
        message = "the row equals an earlier one, and is kept since it may be another vehicle"
        job.note("session", message, where=twins, warning=True)
        # Counting records rather than lines keeps the names the same under titles and blank lines.
        return np.array(list(map(str, range(1, job.size + 1))), dtype=object)

    names = read_names(job, "session")
    missing = pd.isna(names)
    twins[kept & ~missing] = pd.Series(names[kept & ~missing], dtype=object).duplicated(keep=False)
    keys = pd.DataFrame(np.transpose(facts)[twins]).assign(name=names[twins])
    original = np.arange(job.size)
    original[twins] = pd.Series(original[twins]).groupby([keys[key] for key in keys]).transform("min")
    rows = job.grid.rows
    job.skip(original != np.arange(job.size), lambda i: f"repeats an earlier session: row {rows[original[i]]}")

    renamed = twins & job.kept()
    renamed[renamed] = pd.Series(names[renamed], dtype=object).duplicated()
    taken = set(names) if (renamed | missing).any() else set()
    for i in np.flatnonzero(renamed | missing).tolist():
        names[i] = f"{names[i] or ''}#{i + 1}"
        while names[i] in taken:
            names[i] += "'"
    job.note("session", "the identifier is missing, so it is '#' and the record's number", where=missing)
    message = "another session has this identifier, so '#' and the record's number are added"
    job.note("session", message, job.option("session"), where=renamed, warning=True)
    return names


def read_names(job: Job, role: str) -> np.ndarray:
    """The text of a column, None where it is missing."""
    # A name keeps characters such as "²", which a measurement would lose.
    cells = job.grid.column(job.roles[role], keep_letters=True) if role in job.roles else job.cells(role)
    names = cells.map(
        lambda cell: cell if cell is None or (type(cell) is str and cell.isascii()) else _text(cell), object
    )
    kept = names[job.kept() & cells.filled()]
    if len(kept) and all(name[-2:] in (".0", ",0") and name[:-2].isdecimal() for name in kept):
        job.note(role, "identifiers are whole numbers written with a decimal, which is dropped")
        return np.array([name and re.sub("[.,]0$", "", name) for name in names], dtype=object)
    return names


def pick_site(job: Job, site: str | None) -> np.ndarray:
    """The site of each record. If one is asked for, the job wants only its records."""
    sites = Coded.of(read_names(job, "site")).map(lambda name: name and " ".join(name.split()), object)
    # "MILL" is the site "Mill", and takes the commoner spelling.
    spellings = {name.casefold(): name for name in reversed(_by_size(sites))}
    sites = Coded.of(sites).map(lambda name: name and spellings[name.casefold()], object)
    if site is None:
        return sites
    if "site" not in job.roles:
        raise ModelError(
            f"No column was recognised as the site, so {spell('site', site)} cannot be picked. "
            f"Name one of {listed(job.grid.names)} with {job.option('site')}."
        )
    known = _by_size(sites)
    # A spreadsheet drops the zeros in front of a number.
    found = [site] if site in known else [name for name in known if fold(name).lstrip("0") == fold(site).lstrip("0")]
    if len(found) != 1:
        raise ModelError(f"There is no site {show(site)} in column {show(job.name('site'))}, only {listed(known)}.")
    job.skip(pd.isna(sites), "site is missing")
    job.wanted = sites == found[0]
    job.note("site", f"only the {job.wanted.sum():,} rows of {show(found[0])} are read", spell("site"))
    return sites


def doubt_sites(job: Job, sites: np.ndarray) -> None:
    if len(known := _by_size(sites[job.kept()])) > 1:
        message = f"the file mixes {len(known):,} sites, which are read as one: {listed(known, 5)}"
        job.note("site", message, spell("site"), warning=True)


def _by_size(names: np.ndarray) -> list[str]:
    return list(pd.Series(names, dtype=object).value_counts().index)


def _text(cell: Cell) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    # JSON can spell half of a surrogate pair, which no file can then be written with.
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
