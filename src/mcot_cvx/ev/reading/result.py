"""What `read_sessions` returns, and the notes of both readers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Note:
    """One decision in reading a file.

    Attributes
    ----------
    topic
        ``"file"``, ``"columns"``, ``"numbers"``, ``"units"``, ``"dates"``, ``"zone"``, ``"stay"``,
        ``"charging"``, ``"session"``, ``"charger"``, ``"site"`` or ``"series"``.
    message
        What was decided, and on what evidence.
    option
        The override in its Python and command-line spelling, if there is one.
    rows
        The kept rows that it concerns, numbered as in `Sessions.skipped`. Empty if it concerns the file.
    warning
        Whether the file lacks something or contradicts itself, so that a person should look.
    guess
        Whether it supplies a figure that the file leaves out, such as a power.
    """

    topic: str
    message: str
    option: str | None = None
    rows: tuple[int, ...] = ()
    warning: bool = False
    guess: bool = False

    @property
    def summary(self) -> str:
        """The message with the number of rows and the first few of them."""
        if not self.rows:
            return self.message
        listed = ", ".join(map(str, self.rows[:3]))
        if len(self.rows) > 3:
            return f"{self.message} ({len(self.rows):,} rows: {listed}, ...)"
        return f"{self.message} (row{'s' * (len(self.rows) > 1)} {listed})"

    def __str__(self) -> str:
        override = f"; see {self.option}" if self.option else ""
        return f"{self.topic}{' (check)' * self.warning}: {self.summary}{override}"


@dataclass(frozen=True, eq=False, repr=False)
class Sessions:
    """Charging sessions, and how their file was understood.

    Attributes
    ----------
    table
        In file order: ``session`` (unique text), ``arrival`` and ``departure`` (timestamps whose difference
        is the true stay), ``energy`` (kWh), ``power`` (kW) and ``need`` (hours of charging).
    skipped
        ``row`` and ``reason`` for each row that is not in `table`. Rows count from 1: the line of a text
        file, the row of a sheet, the record of a JSON or Parquet file.
    report
        Every decision and assumption.
    columns
        By role, the file's column that was used.
    connected
        Hours plugged in, aligned with `table`: the file's own figure where it states one that agrees with
        its times to within their rounding, otherwise ``departure - arrival``.
    rows
        The row of the file that each session came from, aligned with `table`.
    charger, site
        The names of each session's charger and site, aligned with `table`. None where the file gives none.
    """

    table: pd.DataFrame
    skipped: pd.DataFrame
    report: tuple[Note, ...]
    columns: Mapping[str, str]
    connected: pd.Series
    rows: pd.Series
    charger: pd.Series = field(default_factory=pd.Series)
    site: pd.Series = field(default_factory=pd.Series)

    @property
    def timezone(self) -> str | None:
        """The zone of the table's timestamps. None if they are the file's clock readings, in no zone."""
        zone = self.table["arrival"].dt.tz
        return None if zone is None else str(zone)

    def __repr__(self) -> str:
        return f"<Sessions: {len(self.table):,} read, {len(self.skipped):,} skipped>"

    def __str__(self) -> str:
        head = f"Sessions: {len(self.table):,} read, {len(self.skipped):,} skipped"
        return "\n".join([head, *map(str, self.report)])
