"""Reading a large export, written in the manner of each real file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx.ev import read_sessions
from validation.bench.timing import once, require_equal, within

ROWS, TARGET_SECONDS = 900_000, 10
# The separator, the decimal mark and the form of the times.
STYLES = {
    "day-first minutes and decimal commas": (";", ",", "%d/%m/%Y %H:%M"),
    "ISO seconds": (",", ".", "%Y-%m-%d %H:%M:%S"),
}


def sessions(rows, seed=0):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 3 * 365 * 86_400, rows), unit="s")
    stay, power = rng.uniform(1, 20, rows).round(2), rng.uniform(3, 22, rows).round(2)
    need = (stay * rng.uniform(0.1, 0.9, rows)).round(2)
    return pd.DataFrame(
        {
            "TransactionId": np.arange(rows),
            "ChargePoint": rng.integers(0, 900, rows),
            "UTCTransactionStart": start,
            "UTCTransactionStop": start + pd.to_timedelta((3600 * stay).round(), unit="s"),
            "ConnectedTime": stay,
            "ChargeTime": need,
            "TotalEnergy": (0.9 * power * need).round(3),
            "MaxPower": power,
        }
    )


def reading(rows=ROWS):
    table = sessions(rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sessions.csv")
        for style, (separator, decimal, times) in STYLES.items():
            table.to_csv(path, sep=separator, decimal=decimal, date_format=times, index=False)
            seconds, read = once(partial(read_sessions, path))
            require_equal(len(read.table), rows)
            require_equal(read.table["energy"].mean(), table["TotalEnergy"].mean())
            yield within(f"Reading {rows:,} sessions from CSV with {style}", seconds, TARGET_SECONDS)


CASES = [reading]
