"""Reading a file of charging sessions."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, fold, listed, show
from mcot_cvx.ev.reading.columns import handle, prepare
from mcot_cvx.ev.reading.loading import load
from mcot_cvx.ev.reading.options import ROLES, Layout, Options, spell
from mcot_cvx.ev.reading.result import Sessions
from mcot_cvx.ev.reading.roles import assign, missing
from mcot_cvx.ev.reading.stays import Stays, read_stays
from mcot_cvx.ev.reading.table import Job, Table
from mcot_cvx.ev.reading.units import MINUTE
from mcot_cvx.ev.reading.zones import to_timestamps

# Two columns give the same figures if only rounding parts them: to the minute, or to a tenth of a kWh or kW.
_ROUNDING = {"arrival": 3600 * MINUTE, "departure": 3600 * MINUTE, "need": MINUTE, "energy": 0.051, "power": 0.051}
# These roles only name things, so either of two columns gives the same figures.
_LABELS = ("session", "charger", "site")


def read_sessions(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    file_timezone: str | None = None,
    default_power: float | None = None,
    layout: Layout | None = None,
    site: str | None = None,
) -> Sessions:
    """Read an operator's export of charging sessions: CSV, xlsx, JSON, JSON lines or Parquet.

    Whatever is not given must follow from the file, and is listed in the result's `report`.

    Parameters
    ----------
    path
        A file of up to 100 MB (see `Layout`) and 1,000,000 rows. Its content decides the format.
    columns
        By role, a column's name or its position from 1, or None to leave the role empty. The roles are
        ``session``, ``arrival``, ``arrival_time``, ``departure``, ``departure_time``, ``connected``,
        ``need``, ``idle``, ``charge_start``, ``charge_end``, ``energy``, ``energy_unit``, ``meter_start``,
        ``meter_end``, ``power``, ``zone``, ``departure_zone``, ``charger`` and ``site``.
    units
        For ``energy``: Wh, kWh or MWh. For ``power``: W, kW or MW. For ``connected``, ``need`` and
        ``idle``: d, h, min, s, ms, us or ns.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/24. With any of them, dates are read as written.
        ``"swapped"`` swaps day and month up to the 12th, undoing what a spreadsheet did.
    timezone
        The site's zone, such as ``"Europe/Amsterdam"``. The table is shown in it, and times are read in it
        unless the file gives them a zone.
    file_timezone
        The zone of the times that carry no offset, if it is not the site's or the file names it wrongly.
    default_power
        In kW, for rows with neither a power nor a charge time. Otherwise the median of the other rows is
        used, or 7.4 if there are none.
    layout
        The encoding, separator, decimal mark, header row, sheet, JSON path and size limit.
    site
        Read only the rows of this site.

    Returns
    -------
    Sessions
        The table, the skipped rows and the report.

    Raises
    ------
    ModelError
        If the file cannot be read, is ambiguous or has no usable row. The message names the option to give.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "export.csv")
    ...     _ = path.write_text("Charger;Start;End;Wh;kW\\nA;14.05.2024 08:30;14.05.2024 12:30;9.250;3,7")
    ...     sessions = read_sessions(path)
    >>> sessions.table["need"].tolist(), sessions.charger.tolist()
    ([2.5], ['A'])
    """
    options = Options(
        columns={} if columns is None else columns,
        units={} if units is None else units,
        date_order=date_order,
        timezone=timezone,
        file_timezone=file_timezone,
        default_power=default_power,
        layout=Layout() if layout is None else layout,
    )
    table = load(Path(path), options, partial(_lack, options))
    given = prepare(table, options)
    described = table.describe()
    roles, rivals = assign(described, given)
    lacking = missing(roles)
    if lacking:
        role, what = next(iter(lacking.items()))
        raise ModelError(
            f"No column was recognised as {what}. The columns are {listed(table.names)}. Name it with "
            f"{spell('columns', key=role)}, or, if those are not the names, give {spell('header_row')}, "
            f"{spell('separator')} or {spell('encoding')}."
        )
    for quantity in options.units:
        if quantity not in roles and not (quantity == "energy" and "meter_end" in roles):
            raise ModelError(
                f"{spell('units', key=quantity)} is given, but no column has that role. "
                f"Name one with {spell('columns', key=quantity)}."
            )
    job = Job(table, dict(roles), options)
    sites = _pick_site(job, None if site is None else str(site).strip())
    # Absurd cells overflow on their way to being skipped.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        stays = read_stays(job)
        for role, places in rivals.items():
            for place in () if role in _LABELS else places:
                other = Job(table, assign(described, {**given, role: place})[0], options)
                other.wanted = job.wanted
                if _gives_other_figures(other, job, stays):
                    names = [handle(table, each) for each in (roles[role], place)]
                    raise ModelError(
                        f"Columns {show(names[0])} and {show(names[1])} could each be the {job.label(role)}, and give "
                        f"different figures. Give {options.either('columns', *names, key=role)}."
                    )
    return _result(job, stays, sites)


def _lack(options: Options, table: Table) -> int:
    try:
        given = prepare(table, options)
    except ModelError:
        return len(ROLES)
    return len(missing(assign(table.describe(), given)[0]))


def _gives_other_figures(other: Job, job: Job, stays: Stays) -> bool:
    """Whether another choice of columns makes sessions too, and not the same ones."""
    if missing(other.roles):
        return False
    try:
        theirs = read_stays(other)
    except ModelError:  # it would need an option, and so is not ruled out
        return True
    kept = other.kept()
    if 2 * kept.sum() <= job.kept().sum():
        return False
    return (kept & ~job.kept()).any() or not all(
        np.allclose(getattr(stays, figure)[kept], getattr(theirs, figure)[kept], rtol=0, atol=tolerance)
        for figure, tolerance in _ROUNDING.items()
    )


def _result(job: Job, stays: Stays, sites: np.ndarray) -> Sessions:
    names = _identify(job, [stays.arrival, stays.departure, stays.energy])
    kept = job.kept()
    positions = sorted(job.reasons)
    reasons = [job.reasons[i] + (f" ({job.table.parts[i]})" if job.table.parts else "") for i in positions]
    rows = pd.Series(job.table.rows[positions], dtype="int64")
    skipped = pd.DataFrame({"row": rows, "reason": pd.Series(reasons, dtype=str)})
    if not kept.any():
        raise _nothing_usable(job, skipped)
    table = pd.DataFrame(
        {
            "session": pd.Series(names[kept], dtype=str),
            "arrival": to_timestamps(stays.arrival[kept], stays.zone),
            "departure": to_timestamps(stays.departure[kept], stays.zone),
            "energy": stays.energy[kept],
            "power": stays.power[kept],
            "need": stays.need[kept],
        }
    )
    if len(skipped) > len(table):
        job.note("file", "most rows were skipped", warning=True)
    known = _by_size(sites[kept])
    if len(known) > 1:
        message = f"the file mixes {len(known):,} sites, which are read as one: {listed(known, 5)}"
        job.note("site", message, spell("site"), warning=True)
    chargers = _names(job, "charger")
    return Sessions(
        table=table,
        skipped=skipped,
        report=job.report(),
        columns=MappingProxyType({role: job.name(role) for role in job.roles}),
        connected=pd.Series(stays.connected[kept], name="connected"),
        rows=pd.Series(job.table.rows[kept], name="row"),
        charger=pd.Series(chargers[kept], name="charger", dtype=object),
        site=pd.Series(sites[kept], name="site", dtype=object),
    )


def _nothing_usable(job: Job, skipped: pd.DataFrame) -> ModelError:
    causes = skipped["reason"].str.partition(":")[0]
    row, reason = skipped[causes == Counter(causes).most_common(1)[0][0]].iloc[0]
    read_as = ", ".join(f"{role}={job.name(role)!r}" for role in job.roles)
    return ModelError(
        f"No row is a usable session. Row {row} is typical: {reason}. The columns were read as {read_as}; "
        f"correct them with {spell('columns')}, {spell('units')} or {spell('date_order')}."
    )


def _identify(job: Job, facts: list[np.ndarray]) -> np.ndarray:
    """Name the records, and skip those that repeat an earlier one's identifier and `facts`."""
    kept = job.kept()
    twins = np.zeros(job.size, dtype=bool)
    if "session" not in job.roles:
        job.note("session", "sessions are numbered in file order", job.option("session"))
        twins[kept] = pd.DataFrame(np.transpose(facts)[kept]).duplicated(keep=False)
        twins[twins] = job.table.frame[twins].duplicated()
        message = "the row equals an earlier one, and is kept since it may be another vehicle"
        job.note("session", message, where=twins, warning=True)
        # Counting records rather than lines keeps the names the same under titles and blank lines.
        return np.array(list(map(str, range(1, job.size + 1))), dtype=object)

    names = _names(job, "session")
    unnamed = pd.isna(names)
    twins[kept & ~unnamed] = pd.Series(names[kept & ~unnamed], dtype=object).duplicated(keep=False)
    keys = pd.DataFrame(np.transpose(facts)[twins]).assign(name=names[twins])
    original = np.arange(job.size)
    original[twins] = pd.Series(original[twins]).groupby([keys[key] for key in keys]).transform("min")
    rows = job.table.rows
    job.skip(original != np.arange(job.size), lambda i: f"repeats an earlier session: row {rows[original[i]]}")

    renamed = twins & job.kept()
    renamed[renamed] = pd.Series(names[renamed], dtype=object).duplicated()
    taken = set(names) if (renamed | unnamed).any() else set()
    for i in np.flatnonzero(renamed | unnamed).tolist():
        names[i] = f"{names[i] or ''}#{i + 1}"
        while names[i] in taken:
            names[i] += "'"
    job.note("session", "the identifier is missing, so it is '#' and the record's number", where=unnamed)
    message = "another session has this identifier, so '#' and the record's number are added"
    job.note("session", message, job.option("session"), where=renamed, warning=True)
    return names


def _names(job: Job, role: str) -> np.ndarray:
    """The text of a column, None where it is missing."""
    cells = job.table.cells(job.roles[role], as_written=True) if role in job.roles else job.cells(role)
    names = cells.map(lambda cell: cell if cell is None or type(cell) is str else str(cell).removesuffix(".0"), object)
    kept = names[job.kept() & cells.filled()]
    if len(kept) and all(name[-2:] in (".0", ",0") and name[:-2].isdecimal() for name in kept):
        job.note(role, "identifiers are whole numbers written with a decimal, which is dropped")
        return np.array([name and re.sub("[.,]0$", "", name) for name in names], dtype=object)
    return names


def _pick_site(job: Job, site: str | None) -> np.ndarray:
    """The site of each record. If one is asked for, the job wants only its records."""
    if site is None and "site" not in job.roles:
        return np.full(job.size, None)
    sites = Coded.of(_names(job, "site")).map(lambda name: name and " ".join(name.split()), object)
    # "MILL" is the site "Mill", and takes the commoner spelling.
    spellings = {name.casefold(): name for name in reversed(_by_size(sites))}
    sites = Coded.of(sites).map(lambda name: name and spellings[name.casefold()], object)
    if site is None:
        return sites
    if "site" not in job.roles:
        raise ModelError(
            f"No column was recognised as the site, so {spell('site', site)} cannot be picked. "
            f"Name one of {listed(job.table.names)} with {job.option('site')}."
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


def _by_size(names: np.ndarray) -> list[str]:
    return list(pd.Series(names, dtype=object).value_counts().index)
