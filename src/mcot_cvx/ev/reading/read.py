"""The entry point."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.charging import complete
from mcot_cvx.ev.reading.columns import assign_columns, fitness, prepare
from mcot_cvx.ev.reading.formats import load
from mcot_cvx.ev.reading.identifiers import doubt_sites, pick_site, read_identifiers, read_names
from mcot_cvx.ev.reading.instants import to_timestamps
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import Layout, Options, spell
from mcot_cvx.ev.reading.quantities import read_energy, read_power
from mcot_cvx.ev.reading.result import Sessions
from mcot_cvx.ev.reading.stays import read_stays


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

    Whatever is not given is worked out from the file and listed in the result's `report`.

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
    grid = prepare(load(Path(path), options.layout, lambda grid: fitness(grid, options.columns)), options.columns)
    roles, choices = assign_columns(grid, options.columns)
    job = Job(grid, roles, options)
    _check_units_apply(job)
    sites = pick_site(job, None if site is None else str(site).strip())
    # Absurd cells overflow on their way to being skipped.
    with np.errstate(over="ignore", invalid="ignore"):
        energy = read_energy(job)
        stays = read_stays(job, energy)
        energy, power, need = complete(job, stays, energy, read_power(job))
    names = read_identifiers(job, [stays.arrival, stays.departure, energy])

    kept, skipped = job.kept(), _skipped(job)
    if not kept.any():
        raise _nothing_usable(job, skipped)
    table = pd.DataFrame(
        {
            "session": pd.Series(names[kept], dtype=str),
            "arrival": to_timestamps(stays.arrival[kept], stays.zone),
            "departure": to_timestamps(stays.departure[kept], stays.zone),
            "energy": energy[kept],
            "power": power[kept],
            "need": need[kept],
        }
    )
    if len(skipped) > len(table):
        job.note("file", "most rows were skipped, so a column or a unit may be misread", warning=True)
    doubt_sites(job, sites)
    chargers = read_names(job, "charger")
    used = [choice for role, choice in choices.items() if role in job.roles]
    return Sessions(
        table=table,
        skipped=skipped,
        report=(*grid.notes, *used, *job.notes()),
        columns=MappingProxyType({role: job.name(role) for role in job.roles}),
        connected=pd.Series(stays.connected[kept], name="connected"),
        rows=pd.Series(grid.rows[kept], name="row"),
        charger=pd.Series(chargers[kept], name="charger", dtype=object),
        site=pd.Series(sites[kept], name="site", dtype=object),
    )


def _check_units_apply(job: Job) -> None:
    for quantity in job.options.units:
        if quantity not in job.roles and not (quantity == "energy" and "meter_start" in job.roles):
            raise ModelError(
                f"{spell('units', key=quantity)} is given, but no column has that role. "
                f"Name one with {spell('columns', key=quantity)}."
            )


def _skipped(job: Job) -> pd.DataFrame:
    positions, sheets = sorted(job.reasons), job.grid.sheets
    reasons = [job.reasons[i] + (f" (sheet {sheets[i]!r})" if sheets else "") for i in positions]
    rows = job.grid.rows[positions]
    return pd.DataFrame({"row": pd.Series(rows, dtype="int64"), "reason": pd.Series(reasons, dtype=str)})


def _nothing_usable(job: Job, skipped: pd.DataFrame) -> ModelError:
    causes = skipped["reason"].str.partition(":")[0]
    row, reason = skipped[causes == Counter(causes).most_common(1)[0][0]].iloc[0]
    read_as = ", ".join(f"{role}={job.name(role)!r}" for role in job.roles)
    return ModelError(
        f"No row is a usable session. Row {row} is typical: {reason}. The columns were read as {read_as}; "
        f"correct them with {spell('columns')}, {spell('units')} or {spell('date_order')}."
    )
